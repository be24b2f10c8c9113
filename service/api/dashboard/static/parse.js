// What the user types, read strictly. A fault is an Error that names the field.

import { DATE_TIME, position } from "./format.js";
import { fromWallClock } from "./zone.js";

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

export const isNumber = (text) => NUMBER.test(text) && Number.isFinite(Number(text));

export function number(text, label) {
  if (isNumber(text)) return Number(text);
  throw new Error(`${label}: “${text}” is not a number. Write it like 1234.5, with a point and no separators.`);
}

/** An array's values, row by row, between commas or spaces. Nothing, or null, is a missing one. */
export function numbers(text, label, size) {
  const cells = text.replace(/[[\]]/g, " ").trim().split(/\s*[,;]\s*|\s+/);
  if (cells.length !== size) throw new Error(`${label}: expected ${size} values, found ${cells.length}. Put commas between them, and nothing for a missing one.`);
  return cells.map((cell) => (cell === "" || cell === "null" ? null : number(cell, label)));
}

/** A date-time in milliseconds. With no offset, it is in the zone that the page shows. */
export function instant(text, label) {
  const [, year, month, day, hour = 0, minute = 0, second = 0] = DATE_TIME.exec(text) ?? [];
  const date = new Date(new Date(0).setUTCFullYear(year, month - 1, day));
  if (!(date.getUTCMonth() === month - 1 && hour < 24 && minute < 60 && second < 60)) throw new Error(`${label}: “${text}” is not a date-time. Write it like 2026-01-31 09:30.`);
  return /[z+-]/i.test(text.slice(10)) ? position(text) : fromWallClock(position(text));
}

/** Lines of `key:value`, as an object. */
export function labelLines(text) {
  return Object.fromEntries(text.split("\n").filter((line) => line.trim()).map((line) => {
    const [, key, value] = /^([^:]+):(.*)$/.exec(line.trim()) ?? [];
    if (!key) throw new Error(`Labels: “${line}” should be a key, a colon and a value, such as room:cellar.`);
    return [key.trim(), value.trim()];
  }));
}

export const isObject = (value) => Object.prototype.toString.call(value) === "[object Object]";

export function json(text, label) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${label}: ${error.message}`);
  }
}

export function jsonObject(text, label) {
  const value = json(text.trim() || "{}", label);
  if (isObject(value)) return value;
  throw new Error(`${label}: expected an object, in { }.`);
}
