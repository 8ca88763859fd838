// Evaluates snippets of code. The interpreter is a script that offers `eval` and `session`.

import { resourceOf } from "./handles.js";
import { native } from "./native.js";

/**
 * @param {string} file
 * @param {string} code
 * @param {object | null} inputs
 * @param {unknown} output
 * @param {boolean} wantsValue
 */
function evaluateAs(file, code, inputs, output, wantsValue) {
  if (output) native.sendOutputTo(resourceOf(output));
  Object.assign(globalThis, inputs);
  const value = valueOf(code, file);
  return wantsValue ? value : Promise.resolve(value).then(() => undefined);
}

/**
 * Gives the value of its last expression, or a promise of that.
 * @param {string} code
 * @param {string} file
 */
function valueOf(code, file) {
  if (code.trimStart()[0] === "{") {
    try {
      return withAwait(`(${code}\n)`, file);
    } catch {
      // It begins with a block, and is no object.
    }
  }
  try {
    // Promises would take as long as a short snippet does.
    return code.includes("await") ? withAwait(code, file) : native.evaluate(code, file, false);
  } catch (error) {
    if (error instanceof SyntaxError && /^import[ {*]/m.test(code))
      error.message += " (a snippet is no module, so it imports with `await import(…)`)";
    throw error;
  }
}

/**
 * Throws only what compiling does, before any of the code has run.
 * @type {(code: string, file: string) => Promise<unknown>}
 */
const withAwait = (code, file) =>
  native.evaluate(code, file, true).then((/** @type {{ value: unknown }} */ it) => it.value);

class Session {
  #count = 0;

  /** @param {string} code */
  eval(code, inputs = null, output = null, value = true) {
    return evaluateAs(`<snippet ${++this.#count}>`, code, inputs, output, value);
  }
}

export const snippets = {
  /** @param {string} code */
  eval: (code, inputs = null, output = null, value = true) =>
    evaluateAs("<snippet>", code, inputs, output, value),
  session: () => new Session(),
};
