// `console`.

import { inspect } from "./inspect.js";
import { native, toText } from "./native.js";

/** @param {unknown} value */
const plainly = (value) => (typeof value === "string" ? value : inspect(value));

/** @type {Record<string, (value: any) => string>} */
const FORMATS = {
  s: plainly,
  d: (value) => inspect(typeof value === "bigint" ? value : Number(value)),
  i: (value) => inspect(typeof value === "bigint" ? value : parseInt(value)),
  f: (value) => inspect(parseFloat(value)),
  j: (value) => JSON.stringify(value),
  o: (value) => inspect(value),
  O: (value) => inspect(value),
  c: () => "",
};

/** @param {unknown[]} values */
function format([first, ...rest]) {
  if (typeof first === "string" && rest.length > 0) {
    first = first.replace(/%([sdifjoOc%])/g, (whole, letter) => {
      if (letter === "%") return "%";
      return rest.length > 0 ? FORMATS[letter](rest.shift()) : whole;
    });
  }
  return [first, ...rest].map(plainly).join(" ");
}

let indent = "";
const counts = new Map();
const starts = new Map();

/** @param {number} descriptor */
const printer =
  (descriptor) =>
  (/** @type {unknown[]} */ ...values) => {
    const text = values.length > 0 ? format(values) : "";
    native.write(descriptor, toText(`${indent ? text.replace(/^/gm, indent) : text}\n`));
  };

const [log, error] = [printer(1), printer(2)];
const now = () => Reflect.get(globalThis, "performance").now();

/** @param {unknown[]} values */
function group(...values) {
  if (values.length > 0) log(...values);
  indent += "  ";
}

/** @type {(label?: string, ...values: unknown[]) => void} */
const timeLog = (label = "default", ...values) =>
  log("%s: %sms", label, (now() - starts.get(label)).toFixed(3), ...values);

export const console = {
  log,
  info: log,
  debug: log,
  table: log,
  dirxml: log,
  error,
  warn: error,
  trace: error,
  dir: (/** @type {unknown} */ value) => log(inspect(value)),
  assert(/** @type {unknown} */ holds, /** @type {unknown[]} */ ...values) {
    if (!holds)
      error(values.length > 0 ? `Assertion failed: ${format(values)}` : "Assertion failed");
  },
  count(label = "default") {
    log(`${label}: ${counts.set(label, (counts.get(label) ?? 0) + 1).get(label)}`);
  },
  countReset: (label = "default") => void counts.delete(label),
  group,
  groupCollapsed: group,
  groupEnd() {
    indent = indent.slice(2);
  },
  time: (label = "default") => void starts.set(label, now()),
  timeLog,
  timeEnd: timeLog,
  clear() {},
};
