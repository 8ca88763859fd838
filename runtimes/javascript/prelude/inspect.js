// Shows a value to people, much as Node does.

import { resourceOf } from "./handles.js";
import { toText } from "./native.js";

const MAX_DEPTH = 4;
const MAX_ITEMS = 100;
const LINE = 76;

/**
 * The frames of an error's stack that are in the script's own files, innermost first.
 * @param {Error} error
 */
export function ownFrames(error) {
  const lines = toText(error.stack ?? "").split("\n");
  const frames = lines.filter(
    (it) => /^\s+at .*:\d+:\d+\)?$/.test(it) && !/[ (]\/(prelude\/|node:|isolatch)/.test(it),
  );
  // QuickJS starts in the constructors of the error's own classes.
  const classes = [];
  for (let it = error.constructor; it?.prototype instanceof Error; it = Object.getPrototypeOf(it))
    classes.push(it.name);
  const all = frames.map((it) => it.replace(/^\s+at /, ""));
  for (const name of classes.reverse()) if (all[0]?.startsWith(`${name} (`)) all.shift();
  return all;
}

/** @param {string} text */
const quote = (text) =>
  text.includes("'")
    ? JSON.stringify(text)
    : `'${JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"')}'`;

/**
 * @param {any} value
 * @param {unknown[]} above What it is inside.
 * @returns {string}
 */
export function inspect(value, above = []) {
  if (typeof value === "string") return quote(value);
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value === "function")
    return value.name ? `[Function: ${value.name}]` : "[Function (anonymous)]";
  if (Object(value) !== value) return Object.is(value, -0) ? "-0" : String(value);
  if (above.includes(value)) return "[Circular]";
  if (resourceOf(value) || value instanceof RegExp) return `${value}`;
  if (value instanceof Date) return value.toJSON() ?? "Invalid Date";

  const name = value.constructor?.name || value[Symbol.toStringTag] || "[Object: null prototype]";
  if (above.length > MAX_DEPTH) return `[${name}]`;
  const inner = (/** @type {unknown} */ it) => inspect(it, [...above, value]);
  if (Array.isArray(value)) return enclose("[", value, inner, "]");
  if (value instanceof Set) return enclose(`Set(${value.size}) {`, [...value], inner, "}");
  if (value instanceof Map || value[Symbol.toStringTag] === "Headers") {
    const pairs = [...value];
    return enclose(`${name}(${pairs.length}) {`, pairs, (it) => it.map(inner).join(" => "), "}");
  }
  if (ArrayBuffer.isView(value) && !(value instanceof DataView)) {
    const items = /** @type {Uint8Array} */ (value);
    return enclose(`${name}(${items.length}) [`, items, inner, "]");
  }
  if (/^URL/.test(value[Symbol.toStringTag])) return `${name} { ${quote(`${value}`)} }`;
  const field = (/** @type {string} */ key) =>
    `${/^[A-Za-z_$][\w$]*$/.test(key) ? key : quote(key)}: ${inner(value[key])}`;
  if (value instanceof Error) {
    const keys = Object.getOwnPropertyNames(value).filter(
      (it) => !/^(stack|message|name)$/.test(it),
    );
    const summary = [`${value}`, ...ownFrames(value)].join("\n    at ");
    return keys.length > 0 ? `${summary} ${enclose("{", keys, field, "}")}` : summary;
  }
  return enclose(name === "Object" ? "{" : `${name} {`, Object.keys(value), field, "}");
}

/**
 * @template T
 * @param {string} open
 * @param {ArrayLike<T>} items
 * @param {(item: T) => string} show
 * @param {string} close
 */
function enclose(open, items, show, close) {
  const shown = Array.from({ length: Math.min(items.length, MAX_ITEMS) }, (_, at) =>
    show(items[at]),
  );
  if (items.length > MAX_ITEMS) shown.push(`... ${items.length - MAX_ITEMS} more items`);
  const line = shown.join(", ");
  if (shown.length === 0) return open + close;
  const areShort = shown.every((it) => it.length < 24);
  if ((line.length <= LINE || (areShort && close === "]")) && !line.includes("\n"))
    return `${open} ${line} ${close}`;
  return `${open}\n  ${shown.join(",\n").replaceAll("\n", "\n  ")}\n${close}`;
}
