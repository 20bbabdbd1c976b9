// JSON whose integers are exact. Those that a double would round are bigints.

const STRING = String.raw`"[^"\\]*(?:\\.[^"\\]*)*"`;
const NUMBER = String.raw`-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?`;
const LINE_MAX = 52;

/** Finds a string, with its colon if it is a key, or a number, or a word. */
export const TOKEN = new RegExp(String.raw`(${STRING})(\s*:)?|(${NUMBER})|true|false|null`, "g");

/**
 * @param {string} text
 * @returns {any}
 */
export function parse(text) {
  const plain = JSON.parse(text);
  if (!/\d{16}/.test(text)) return plain;
  // Not every browser shows a reviver the digits, so each number is swapped for its place in a list.
  /** @type {string[]} */
  const numbers = [];
  const indexed = text.replace(TOKEN, (token, _string, _colon, digits) =>
    digits ? String(numbers.push(digits) - 1) : token,
  );
  return JSON.parse(indexed, (_, value) => (typeof value === "number" ? exact(numbers[value]) : value));
}

/** @param {string} digits */
function exact(digits) {
  return /^-?\d+$/.test(digits) && !Number.isSafeInteger(Number(digits)) ? BigInt(digits) : Number(digits);
}

/**
 * On one line.
 * @param {unknown} value
 * @returns {string}
 */
export function stringify(value) {
  if (typeof value === "bigint") return String(value);
  if (typeof value !== "object" || value === null) return JSON.stringify(value) ?? "null";
  return enclose(value, members(value, stringify).join(", "));
}

/**
 * With a line for each member of whatever does not fit on one.
 * @param {unknown} value
 * @returns {string}
 */
export function pretty(value, indent = "") {
  const line = stringify(value);
  if (typeof value !== "object" || value === null || indent.length + line.length <= LINE_MAX) return line;
  const inner = `${indent}  `;
  const lines = members(value, (member) => pretty(member, inner));
  return enclose(value, `\n${inner}${lines.join(`,\n${inner}`)}\n${indent}`);
}

/**
 * @param {object} value
 * @param {(member: unknown) => string} write
 */
function members(value, write) {
  if (Array.isArray(value)) return value.map((member) => write(member));
  const entries = Object.entries(value).filter(([, member]) => member !== undefined);
  return entries.map(([key, member]) => `${JSON.stringify(key)}: ${write(member)}`);
}

/**
 * @param {object} value
 * @param {string} text
 */
function enclose(value, text) {
  return Array.isArray(value) ? `[${text}]` : `{${text}}`;
}
