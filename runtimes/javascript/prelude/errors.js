// Exceptions as the host is to see them, and the host's errors as a script does.

import { inspect, ownFrames } from "./inspect.js";
import { native, toText } from "./native.js";

const SIGNS_OF_COMMONJS =
  /^(module|exports) is not defined|^Could not find export 'default' in module 'node_modules/;

/** @type {WeakMap<object, import('./native.js').Opaque>} */
const originals = new WeakMap();

/** A call to a handle failed. `kind` says how, such as "app" or "timeout". */
export class CallError extends Error {
  name = "CallError";
  kind = "app";
  /** @type {unknown} The callee's own error, if it gave one. */
  value;
}

/** The call is wrong, through no exception of the script's. */
export class Refusal extends Error {
  /**
   * @param {string} kind
   * @param {string} message
   */
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

/**
 * @param {string} kind
 * @param {string} message
 * @param {unknown} value
 * @param {import('./native.js').Opaque} original
 */
export function callError(kind, message, value, original) {
  const error = Object.assign(new CallError(message), { kind, value });
  originals.set(error, original);
  return error;
}

/** @param {unknown} thrown */
export function describeError(thrown) {
  if (thrown instanceof Refusal) {
    return { kind: thrown.kind, message: toText(thrown.message), frames: [] };
  }
  if (!(thrown instanceof Error)) {
    const message = typeof thrown === "string" ? toText(thrown) : inspect(thrown);
    return { kind: "app", message, value: { type: typeof thrown, message }, frames: [] };
  }
  const frames = ownFrames(thrown);
  const [, file, line] = /(?:^|\()([^()]+):(\d+):\d+\)?$/.exec(frames[0] ?? "") ?? [];
  if (thrown.cause instanceof Error) {
    frames.push(toText(`caused by ${thrown.cause}`), ...ownFrames(thrown.cause));
  }
  const isSubclass = thrown.name === "Error" && thrown.constructor?.name;
  const type = toText(isSubclass ? thrown.constructor.name : thrown.name);
  const kind = kindOf(thrown);
  const message =
    kind === "out-of-memory"
      ? "the script needed more than `limits.memory`"
      : toText(thrown.message);
  const hint = SIGNS_OF_COMMONJS.test(message) ? " (only ES modules load, and not CommonJS)" : "";
  return {
    kind,
    message: message ? `${type}: ${message}${hint}` : type,
    value: kind === "app" ? { type, message } : undefined,
    original: originals.get(thrown),
    frames,
    file,
    line: line && Number(line),
  };
}

/** @param {Error} error */
function kindOf({ name, message }) {
  if (name === "InternalError" && /^(out of memory|string too long)/.test(message)) {
    return "out-of-memory";
  }
  const isDeep = name === "RangeError" && message === "Maximum call stack size exceeded";
  return isDeep ? "stack-overflow" : "app";
}

/** @param {unknown} thrown */
export function reportUncaught(thrown) {
  native.write(2, toText(`Uncaught ${inspect(thrown)}\n`));
}
