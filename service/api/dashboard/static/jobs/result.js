// A finished job: its findings in words and figures, beside those of the live filter.

import { call, streamPath } from "../api.js";
import { confirm } from "../dialogs.js";
import { button, h, save, table } from "../dom.js";
import { count, figure, plusMinus } from "../format.js";
import { warningBox } from "../health.js";
import { may } from "../session.js";
import { hindsightOf, resultCharts } from "./charts.js";
import { holdsParameters, titleOf } from "./kinds.js";

const both = (summary) => plusMinus(summary).join(" ").trim();

export async function resultView(job, stream, series) {
  const { result, kind } = job;
  const fitted = !holdsParameters(kind) && Object.keys(result.params).length > 0;
  const cloud = fitted && series.length ? await call("GET", `${streamPath(stream.id)}/particles`) : null;
  const hindsight = hindsightOf(result, fitted);
  const { paths, tiles } = resultCharts(result, hindsight, cloud, series);
  const { first_seq: first, last_seq: last, count: used } = result.readings;
  const download = async () => save(new Blob([JSON.stringify(result)]), `${stream.id}-${kind}.json`);

  const element = [
    h("section.card.stack.result", { "aria-label": "Result" },
      h("div.row.apart",
        h("div", h("h3", titleOf(kind)), h("p.soft.small", used > 0 && `From readings ${count(first)} to ${count(last)}. `, "Each ± is two standard deviations.")),
        h("div.row", button("Download JSON", download), adoption(job, stream))),
      result.warnings.map((warning) => warningBox(warning)),
      h("dl.findings", findings(result).map(([term, value]) => h("div", h("dt", term), h("dd.number", value)))),
      parameters(result, fitted, series.latest?.params ?? {}),
      summaries("Derived", result.reports),
      summaries("When the event happens", result.given_event),
      h("details.small", h("summary", "For statisticians"), table(["Diagnostic or option", "Value"], particulars(result)))),
    paths.map((chart) => chart.element),
    tiles.length > 0 && h("div.tiles", tiles.map((chart) => chart.element)),
  ];
  return { element, hindsight, charts: [...paths, ...tiles] };
}

function findings({ kind, loglik, probability, standard_error: error, changes, diagnostics }) {
  const evidence = kind === "smc2" || kind === "temper";
  const sd = diagnostics.loglik_error ?? diagnostics.loglik_standard_error;
  return [
    probability !== undefined && ["Chance of the event", both({ mean: probability, sd: error })],
    changes && ["Changes in the rate", both(changes)],
    loglik !== null && [evidence ? "Log evidence (higher is better)" : "Log-likelihood", both({ mean: loglik, sd })],
    diagnostics.particles_needed != null && ["Particles needed", count(diagnostics.particles_needed)],
    diagnostics.converged !== undefined && ["Converged", diagnostics.converged ? "Yes" : "No"],
  ].filter(Boolean);
}

function parameters({ params }, fitted, live) {
  const entries = Object.entries(params);
  const checks = [["r_hat", "R-hat", (value) => value?.toFixed(3)], ["ess", "Effective draws", (value) => figure(value, 2)]]
    .filter(([key]) => entries.some(([, summary]) => key in summary));
  return entries.length > 0 && table(
    ["Constant", fitted ? "With hindsight" : "Value used", "Live filter", ...checks.map(([, title]) => title)],
    entries.map(([name, summary]) => [name, both(summary), both(live[name]), ...checks.map(([key, , shown]) => shown(summary[key]))]));
}

function summaries(title, group = {}) {
  const entries = Object.entries(group);
  return entries.length > 0 && table([title, "Estimate"], entries.map(([name, summary]) => [name, both(summary)]));
}

/** Long lists, such as a trace, are left to the download. */
function particulars({ diagnostics, options }) {
  const shown = (value) => (typeof value === "number" && !Number.isInteger(value) ? figure(value, 5) : String(value));
  const isShort = (values) => values.length <= 16 && values.every((value) => typeof value !== "object");
  return [...Object.entries(diagnostics), ...Object.entries(options)]
    .filter(([, value]) => isShort([value].flat()))
    .map(([key, value]) => [key, [value].flat().map(shown).join(", ")]);
}

function adoption(job, stream) {
  if (stream.plan.adopted?.job === job.id) return h("span.badge", { "data-tone": "good" }, "In use");
  const learns = Object.keys(job.result.draws).length > 0;
  return job.adoptable && may("admin", stream.id) && button("Use in the live stream", () => confirm({
    title: "Use this result in the live stream?",
    text: `${learns ? "The stream goes on learning from these values." : "The stream holds these values fixed from now on."} No reading is lost, and past estimates stay as they are.`,
    verb: "Use it",
    danger: false,
    action: () => call("POST", `${streamPath(stream.id)}/adopt`, { json: { job: job.id } }),
  }), ".primary");
}
