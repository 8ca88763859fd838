// `AbortController` and `AbortSignal`, as far as `fetch` needs them.

import { DOMException } from "./native.js";

/** @type {(signal: AbortSignal, reason: unknown) => void} */
let abort;

export class AbortSignal {
  aborted = false;
  /** @type {unknown} */
  reason;
  /** @type {Set<Function>} */
  #listeners = new Set();

  static {
    abort = (signal, reason) => {
      if (signal.aborted) return;
      Object.assign(signal, { aborted: true, reason });
      for (const listener of signal.#listeners) listener({ type: "abort", target: signal });
    };
  }

  /** @param {number} milliseconds */
  static timeout(milliseconds) {
    const signal = new AbortSignal();
    const expire = () => abort(signal, new DOMException("the time is up", "TimeoutError"));
    Reflect.get(globalThis, "setTimeout")(expire, milliseconds);
    return signal;
  }

  /** @type {(type: string, listener: Function) => void} */
  addEventListener(type, listener) {
    if (type === "abort") this.#listeners.add(listener);
  }

  /** @type {(type: string, listener: Function) => void} */
  removeEventListener(type, listener) {
    if (type === "abort") this.#listeners.delete(listener);
  }

  throwIfAborted() {
    if (this.aborted) throw this.reason;
  }
}

export class AbortController {
  signal = new AbortSignal();

  /** @param {unknown} reason */
  abort(reason = new DOMException("it was aborted", "AbortError")) {
    abort(this.signal, reason);
  }
}
