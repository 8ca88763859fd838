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
  const value = native.evaluate(code, file).then((ended) => ended.value);
  return wantsValue ? value : value.then(() => undefined);
}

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
