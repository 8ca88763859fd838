// What the Rust side calls.

import { offer } from "./durable.js";
import { Refusal } from "./errors.js";
import "./globals.js";
import { methodsOf } from "./handles.js";
import { setFiles } from "./modules.js";
import { toText } from "./native.js";
import { process } from "./process.js";
import { arrange, docsOf, signatureOf } from "./signatures.js";

export { callError, describeError, reportUncaught } from "./errors.js";
export { bigInteger, formOf, mapOf, wrapHandle } from "./handles.js";
export { resolve, source } from "./modules.js";

/**
 * @typedef {{ main: string, files: Record<string, Uint8Array> }} Script
 * @typedef {Record<string, unknown> | undefined} Named
 */

// The host takes no more. A script with more methods than that still has its functions.
const MAX_FUNCTIONS = 4096;

/** @type {((positional: unknown[], named: Named) => unknown)[]} */
const functions = [];

/** @param {Script} script */
function start({ main, files }) {
  setFiles(files);
  return import(`/script/${main}`);
}

/**
 * Gives what the host is to know of the script's functions, and of this runtime.
 * @param {[Script]} args
 * @param {number} interruptFlag
 */
export async function load([script], interruptFlag) {
  const exported = Object.entries(await start(script)).filter(
    ([name, it]) => typeof it === "function" && !name.startsWith("$"),
  );
  const isClass = (/** @type {[string, Function]} */ [, it]) => /^class\b/.test(`${it}`);
  /** @type {[string, Function, (typeof functions)[number]][]} */
  const own = exported
    .filter((it) => !isClass(it))
    .map(([name, it]) => [name, it, (positional, named) => it(...arrange(it, positional, named))]);
  const methods = exported
    .filter(isClass)
    .flatMap(([name, it]) => offer(name === "default" && it.name ? it.name : name, it));
  const offered = [...own, ...methods.slice(0, Math.max(MAX_FUNCTIONS - own.length, 0))];
  functions.push(...offered.map(([, , call]) => call));
  const listed = offered.map(([name, it]) => ({
    name: toText(name),
    signature: signatureOf(it),
    docs: docsOf(it),
    waits: false,
  }));
  return { functions: listed, interrupt: [[interruptFlag, 1]] };
}

/** @param {[Script]} args */
export async function run([script]) {
  // A program compares this with `import.meta.url`, to tell that it is not imported.
  process.argv[1] = `/script/${script.main}`;
  await start(script);
}

export const exitStatus = () => Number(process.exitCode ?? 0) & 255;

/**
 * @param {number} index
 * @param {unknown[]} positional
 * @param {Named} named
 */
export function call(index, positional, named) {
  return functions[index](positional, named);
}

/**
 * @param {Record<string, Function>} object
 * @param {string} name
 * @param {unknown[]} positional
 * @param {Named} named
 */
export function invoke(object, name, positional, named) {
  const methods = methodsOf(object);
  if (name === "$methods") {
    return methods.map((name) => ({ name, text: signatureOf(object[name]), identity: null }));
  }
  if (!methods.includes(name)) {
    const known = methods.map((it) => `\`${it}\``).join(", ") || "none";
    throw new Refusal("not-found", `there is no method \`${name}\`; the object has ${known}`);
  }
  return object[name](...arrange(object[name], positional, named));
}
