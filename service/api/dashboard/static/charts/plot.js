// A card with a plotly chart in it, in the page's style. plotly.js is loaded on first use.

import { h, put } from "../dom.js";
import { colour } from "../theme.js";

let loading = null;

/** Resolves to false if it could not be fetched; the next call tries again. */
export function loadPlotly() {
  return (loading ??= new Promise((resolve) => {
    const onerror = ({ target }) => {
      loading = null;
      target.remove();
      resolve(false);
    };
    document.head.append(h("script", { src: "static/plotly.min.js", onload: () => resolve(true), onerror }));
  }));
}

/** plotly reads markup and templates in its labels. */
export const asText = (text) => String(text).replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);

export class Plot {
  /** Whether it is on the screen, or nearly. */
  visible = false;
  #watcher = new IntersectionObserver((seen) => (this.visible = seen.at(-1).isIntersecting), { rootMargin: "300px" });
  #figure = h("output.number", { "aria-live": "off" });
  #legend = h("ul.legend");

  constructor({ title, note, large = false, controls, menu }) {
    this.large = large;
    this.area = h("div.plot", { role: "img", "aria-label": `Chart: ${title}` });
    this.note = h("p", note);
    const header = h("header", h("h3", menu ?? title), controls ?? this.#figure, this.note);
    this.element = h(`section.card.chart${large ? ".large" : ""}`, { "aria-label": title }, header, this.area, this.#legend);
    this.#watcher.observe(this.element);
  }

  headline(value, aside = "") {
    if (this.#figure.textContent !== `${value} ${aside}`) put(this.#figure, value, " ", h("small", aside));
  }

  /** Pairs of a class in stream.css and a label. */
  legend(entries) {
    put(this.#legend, entries.filter(Boolean).map(([kind, label]) => h(`li.${kind}`, label)));
  }

  async render(traces, { xaxis, yaxis, ...layout } = {}) {
    const axis = { zeroline: false, gridcolor: colour("grid"), linecolor: colour("line"), fixedrange: true, exponentformat: "e", minexponent: 5 };
    await Plotly.react(this.area, traces, {
      width: this.area.clientWidth,
      height: this.area.clientHeight,
      margin: { t: 8, r: 6, b: 24, l: this.large ? 44 : 38 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("soft") },
      paper_bgcolor: colour("card", 0),
      plot_bgcolor: colour("card", 0),
      hoverlabel: { bgcolor: colour("card"), bordercolor: colour("edge"), font: { color: colour("ink"), size: 12 } },
      showlegend: false,
      dragmode: false,
      xaxis: { ...axis, showgrid: false, showline: true, automargin: "bottom", tickangle: 0, nticks: Math.min(12, Math.ceil(this.area.clientWidth / (xaxis?.type === "date" ? 95 : 62))), ticklabelstandoff: 4, ...xaxis },
      yaxis: { ...axis, automargin: true, nticks: this.large ? 7 : 5, ticklabelstandoff: 6, ...yaxis },
      ...layout,
    }, { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false });
  }

  dispose() {
    this.#watcher.disconnect();
    globalThis.Plotly?.purge(this.area);
    this.element.remove();
  }
}
