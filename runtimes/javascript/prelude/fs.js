// The most used parts of `node:fs`, on the directories that the guest is granted.

import { TextDecoder, toBytes } from "./encoding.js";
import { native, toText } from "./native.js";

/** @typedef {string | { encoding?: string, flag?: string } | null | undefined} Options */

/** @param {Options} options */
const spelledOut = (options) =>
  typeof options === "string" ? { encoding: options } : (options ?? {});

/** Bytes whose `toString` gives their text, as scripts expect of Node's `Buffer`. */
export class Bytes extends Uint8Array {
  /** @override */
  toString(encoding = "utf-8") {
    if (encoding === "hex") return this.toHex();
    return encoding === "base64"
      ? this.toBase64()
      : new TextDecoder(encoding, { ignoreBOM: true }).decode(this);
  }
}

function wholeStdin() {
  const chunks = [];
  for (let chunk; (chunk = native.readStdin()).length > 0;) chunks.push(chunk);
  const whole = new Uint8Array(chunks.reduce((sum, it) => sum + it.length, 0));
  chunks.reduce((at, chunk) => (whole.set(chunk, at), at + chunk.length), 0);
  return whole;
}

/** @type {(data: unknown, encoding: string) => Uint8Array} */
function encode(data, encoding) {
  if (ArrayBuffer.isView(data)) return toBytes(data);
  if (typeof data !== "string") throw new TypeError("it writes a string or bytes");
  if (encoding === "hex") return Uint8Array.fromHex(data);
  if (encoding === "base64") return Uint8Array.fromBase64(data);
  if (/^utf-?8$/i.test(encoding)) return toBytes(data);
  throw new TypeError(`it cannot write the encoding '${encoding}'`);
}

/** @param {string} usualFlag */
const writer =
  (usualFlag) =>
  (/** @type {unknown} */ path, /** @type {unknown} */ data, /** @type {Options} */ options) => {
    const { encoding, flag = usualFlag } = spelledOut(options);
    if (!/^[wa]x?\+?$/.test(flag)) throw new TypeError(`it cannot write with the flag '${flag}'`);
    const bytes = encode(data, encoding ?? "utf-8");
    if (path === 1 || path === 2) native.write(path, bytes);
    else native.writeFile(toText(path), bytes, flag[0] === "a", flag[1] === "x");
  };

/**
 * @param {unknown} path
 * @returns {any[]}
 */
function readdir(path, { withFileTypes = false, recursive = false } = {}) {
  const entries = native.listFolder(toText(path)).sort(([one], [other]) => (one < other ? -1 : 1));
  return entries.flatMap(([name, isFolder]) => {
    const options = { withFileTypes, recursive };
    const inside = recursive && isFolder ? readdir(`${path}/${name}`, options) : [];
    return withFileTypes
      ? [{ name, parentPath: path, ...kind(isFolder) }, ...inside]
      : [name, ...inside.map((it) => `${name}/${it}`)];
  });
}

/** @param {boolean} isFolder */
const kind = (isFolder) => ({ isDirectory: () => isFolder, isFile: () => !isFolder });

const operations = {
  /** @type {(path: unknown, options?: Options) => string | Bytes} */
  readFile(path, options) {
    const bytes = new Bytes(
      path === 0 || path === "/dev/stdin" ? wholeStdin() : native.readFile(toText(path)),
    );
    const { encoding } = spelledOut(options);
    return encoding ? bytes.toString(encoding) : bytes;
  },
  writeFile: writer("w"),
  appendFile: writer("a"),
  readdir,
  /** @param {unknown} path */
  mkdir: (path, { recursive = false } = {}) => native.makeFolder(toText(path), recursive),
  /** @param {unknown} path */
  unlink: (path) => native.remove(toText(path), false),
  /** @param {unknown} path */
  rm(path, { recursive = false, force = false } = {}) {
    if (!force || existsSync(path)) native.remove(toText(path), recursive);
  },
  /** @type {(from: unknown, to: unknown) => void} */
  rename: (from, to) => native.rename(toText(from), toText(to)),
  /** @param {unknown} path */
  stat(path) {
    const [isFolder, size, mtimeMs] = native.stat(toText(path));
    return { size, mtimeMs, mtime: new Date(mtimeMs), ...kind(isFolder) };
  },
};

/** @param {unknown} path */
function existsSync(path) {
  try {
    return Boolean(operations.stat(path));
  } catch {
    return false;
  }
}

/** @param {Function} operation */
const promising =
  (operation) =>
  async (/** @type {unknown[]} */ ...args) =>
    operation(...args);

/** @param {Function} operation */
const callingBack =
  (operation) =>
  (/** @type {any[]} */ ...args) => {
    const callback = args.pop();
    if (typeof callback !== "function") throw new TypeError("its last argument is a callback");
    promising(operation)(...args).then((value) => callback(null, value), callback);
  };

const all = Object.entries(operations);

export const fs = {
  ...Object.fromEntries(all.map(([name, operation]) => [name, callingBack(operation)])),
  ...Object.fromEntries(all.map(([name, operation]) => [`${name}Sync`, operation])),
  existsSync,
  promises: Object.fromEntries(all.map(([name, operation]) => [name, promising(operation)])),
};
