// Numbers and times, as people read them.

import { wallClock, zoneName } from "./zone.js";

export const count = (n) => n.toLocaleString("en-US");
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.?!…]$/.test(text) ? "" : ".");
export const words = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");

export function figure(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e12)) return value.toExponential(digits - 1);
  const whole = size >= 10 ** digits;
  return value.toLocaleString("en-US", whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

/** A mean to as many digits as its sd makes meaningful, and "± 2 sd" to match. */
export function plusMinus({ mean, sd } = {}) {
  if (!Number.isFinite(mean) || !(sd > 0)) return [figure(mean, 7), ""];
  const place = Math.floor(Math.log10(2 * sd)) - 1;
  const size = Math.max(Math.abs(mean), sd);
  if (place < -8 || size >= 1e12) {
    const digits = Math.min(12, Math.max(2, Math.floor(Math.log10(size)) - place + 1));
    return [figure(mean, digits), `± ${figure(2 * sd, 2)}`];
  }
  const decimals = Math.max(0, -place);
  const style = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative" };
  return [mean.toLocaleString("en-US", style), `± ${(2 * sd).toLocaleString("en-US", style)}`];
}

/** As `plusMinus`, with the unit, and saying what the ± is. */
export function withUnit(summary, unit) {
  const [mean, spread] = plusMinus(summary);
  return [unit && Number.isFinite(summary?.mean) ? `${mean} ${unit}` : mean, spread && `${spread} (2 sd)`];
}

/** What stands for a stream: the key and the summary of its first state, or else its first parameter. */
export function leading(estimate) {
  const all = ["state", "params"].flatMap((group) => Object.entries(estimate?.[group] ?? {}).map(([name, summary]) => [`${group}.${name}`, summary]));
  return all[0] ?? [];
}

export const DATE_TIME = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?\s*(?:Z|([+-])(\d\d):?(\d\d)?)?$/i;

/** An estimate's `t` as a number: for a date-time, milliseconds. With no offset it is UTC. */
export function position(t) {
  if (typeof t !== "string") return t;
  const [, year, month, day, hour = 0, minute = 0, second = 0, sign, hours = 0, minutes = 0] = DATE_TIME.exec(t) ?? [];
  const offset = (sign === "-" ? -1 : 1) * (60 * hours + Number(minutes));
  return new Date(0).setUTCFullYear(year, month - 1, day) + ((60 * hour + Number(minute) - offset) * 60 + Number(second)) * 1000;
}

export function moment(t) {
  if (typeof t !== "string") return `t = ${Number(Math.abs(t) < 1 ? t.toPrecision(4) : t.toFixed(3))}`;
  return `${wallClock(position(t)).slice(0, -4).replace("T", " ")} ${zoneName(position(t))}`;
}

/** "3 min ago" for a date-time of the last day, else the time itself. */
export function when(t) {
  const seconds = typeof t === "string" ? (Date.now() - position(t)) / 1000 : NaN;
  if (!(seconds > -5 && seconds < 86_400)) return moment(t);
  if (seconds < 5) return "just now";
  if (seconds < 60) return `${Math.floor(seconds)} s ago`;
  return seconds < 3600 ? `${Math.floor(seconds / 60)} min ago` : `${Math.floor(seconds / 3600)} h ago`;
}
