// What a program needs of Node's `process` and `node:readline`.

import { TextDecoder } from "./encoding.js";
import { Bytes } from "./fs.js";
import { native, toText } from "./native.js";

/**
 * Lets an iterable also be listened to, for its items and for its end.
 * @param {() => Iterable<unknown>} items
 * @param {string} itemEvent
 * @param {string[]} endEvents
 */
function readable(items, itemEvent, endEvents) {
  /** @type {[string, Function][]} */
  const listeners = [];
  /** @type {(events: string[], item?: unknown) => void} */
  const emit = (events, item) =>
    listeners.forEach(([event, it]) => events.includes(event) && it(item));
  const flow = () => {
    for (const item of items()) emit([itemEvent], item);
    emit(endEvents);
  };
  return {
    /** @type {(event: string, listener: Function) => unknown} */
    on(event, listener) {
      const isFirst = event === itemEvent && !listeners.some(([other]) => other === event);
      if (isFirst) Reflect.get(globalThis, "setTimeout")(flow);
      listeners.push([event, listener]);
      return this;
    },
    async *[Symbol.asyncIterator]() {
      yield* items();
    },
  };
}

/** @param {string | undefined} encoding */
function* chunks(encoding) {
  const decoder = encoding ? new TextDecoder(encoding) : undefined;
  for (let chunk; (chunk = native.readStdin()).length > 0;) {
    yield decoder?.decode(chunk, { stream: true }) ?? new Bytes(chunk);
  }
  const rest = decoder?.decode();
  if (rest) yield rest;
}

export function createInterface() {
  let isOpen = true;
  function* lines() {
    let rest = "";
    for (const chunk of chunks("utf-8")) {
      const parts = `${chunk}`.split("\n");
      parts[0] = rest + parts[0];
      rest = parts.pop() ?? "";
      for (const line of parts) {
        yield line.replace(/\r$/, "");
        if (!isOpen) return;
      }
    }
    if (rest) yield rest;
  }
  return { ...readable(lines, "line", ["close"]), close: () => void (isOpen = false) };
}

/** @param {number} fd */
const writable = (fd) => ({
  fd,
  write(/** @type {unknown} */ data, /** @type {unknown[]} */ ...rest) {
    native.write(fd, data instanceof Uint8Array ? data : toText(data));
    const callback = rest.at(-1);
    if (typeof callback === "function") process.nextTick(callback);
    return true;
  },
});

/** @type {string | undefined} */
let encoding;
/** @type {string[] | undefined} */
let argv;
/** @type {Record<string, string> | undefined} */
let env;

export const process = {
  /** As in Node, the script's own start at index 2. */
  get argv() {
    return (argv ??= ["isolatch", ...native.commandLine()]);
  },
  get env() {
    return (env ??= Object.fromEntries(native.environment()));
  },
  /** @type {number | undefined} */
  exitCode: undefined,
  /** @type {(status?: number) => never} */
  exit: (status) => native.exit(Number(status ?? process.exitCode ?? 0) & 255),
  /** @type {(callback: Function, ...args: unknown[]) => void} */
  nextTick: (callback, ...args) => void Promise.resolve().then(() => callback(...args)),
  cwd: () => "/",
  platform: "wasi",
  stdin: {
    ...readable(() => chunks(encoding), "data", ["end", "close"]),
    fd: 0,
    resume() {},
    setEncoding: (/** @type {string} */ name) => void (encoding = name),
  },
  stdout: writable(1),
  stderr: writable(2),
};
