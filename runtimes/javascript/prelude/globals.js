// Gives scripts their globals, and their built-in modules.

import { AbortController, AbortSignal } from "./abort.js";
import { structuredClone } from "./clone.js";
import { console } from "./console.js";
import { alarm, clearAlarm, durable, key, setAlarm } from "./durable.js";
import { TextDecoder, TextEncoder, bytesOf } from "./encoding.js";
import { CallError } from "./errors.js";
import { Headers, Response, fetch } from "./fetch.js";
import { fs } from "./fs.js";
import { handle, withIdempotencyKey } from "./handles.js";
import { builtIns, require } from "./modules.js";
import { DOMException, native } from "./native.js";
import { createInterface, process } from "./process.js";
import { snippets } from "./snippets.js";
import { URL, URLSearchParams } from "./url.js";

const MAX_RANDOM_BYTES = 65536;

let timers = 0;

/** @param {boolean} repeats */
const timer =
  (repeats) =>
  (
    /** @type {Function} */ callback,
    /** @type {unknown} */ delay = 0,
    /** @type {unknown[]} */ ...args
  ) => {
    if (typeof callback !== "function") throw new TypeError("a timer needs a function");
    const [number, milliseconds] = [++timers, Math.max(Number(delay) || 0, 0)];
    const fire = () => {
      if (repeats) native.setTimer(number, milliseconds, fire);
      callback(...args);
    };
    native.setTimer(number, milliseconds, fire);
    return number;
  };

/** @param {unknown} number */
const clearTimer = (number) => native.clearTimer(Number(number) >>> 0);

const crypto = {
  /** @param {ArrayBufferView} array */
  getRandomValues(array) {
    if (!/^\[object (Big)?(Int|Uint)\d/.test(Object.prototype.toString.call(array))) {
      throw new DOMException("it takes an array of integers", "TypeMismatchError");
    }
    if (array.byteLength > MAX_RANDOM_BYTES) {
      throw new DOMException(`it gives at most ${MAX_RANDOM_BYTES} bytes`, "QuotaExceededError");
    }
    bytesOf(array).set(native.randomBytes(array.byteLength));
    return array;
  },

  randomUUID() {
    const bytes = native.randomBytes(16);
    bytes[6] = (bytes[6] & 0x0f) | 0x40;
    bytes[8] = (bytes[8] & 0x3f) | 0x80;
    return bytes.toHex().replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  },
};

const globals = {
  AbortController,
  AbortSignal,
  Headers,
  Response,
  TextDecoder,
  TextEncoder,
  URL,
  URLSearchParams,
  clearImmediate: clearTimer,
  clearInterval: clearTimer,
  clearTimeout: clearTimer,
  console,
  crypto,
  fetch,
  process,
  require,
  self: globalThis,
  setImmediate: (/** @type {Function} */ callback, /** @type {unknown[]} */ ...args) =>
    timer(false)(callback, 0, ...args),
  setInterval: timer(true),
  setTimeout: timer(false),
  structuredClone,
};
for (const [name, value] of Object.entries(globals)) {
  Object.defineProperty(globalThis, name, { value, writable: true, configurable: true });
}
// QuickJS's own is seeded once, and so would repeat in each instance of a snapshot.
Math.random = native.random;
Reflect.set(Error, "stackTraceLimit", 48);

builtIns.set("isolatch", {
  CallError,
  alarm,
  clearAlarm,
  durable,
  handle,
  key,
  setAlarm,
  withIdempotencyKey,
});
builtIns.set("isolatch:snippets", snippets);
builtIns.set("node:fs", fs).set("node:fs/promises", fs.promises);
builtIns.set("node:process", process).set("node:readline", { createInterface });
