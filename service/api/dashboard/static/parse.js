// What the user types, read strictly. A fault is an Error that names the field.

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

export const isNumber = (text) => NUMBER.test(text) && Number.isFinite(Number(text));

export function number(text, label) {
  if (isNumber(text)) return Number(text);
  throw new Error(`${label}: “${text}” is not a number. Write it like 1234.5, with a point and no separators.`);
}

export function json(text, label) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${label}: ${error.message}`);
  }
}

export function jsonObject(text, label) {
  const value = json(text.trim() || "{}", label);
  if (Object.prototype.toString.call(value) === "[object Object]") return value;
  throw new Error(`${label}: expected an object, in { }.`);
}
