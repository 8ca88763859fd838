// The most used parts of `node:fs`, on the directories that the guest is granted.

import { TextDecoder, toBytes } from "./encoding.js";
import { native, toText } from "./native.js";

/** @typedef {string | { encoding?: string } | null | undefined} Encoding */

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

/** @type {(path: unknown, data: unknown, appends: boolean) => void} */
function write(path, data, appends) {
  if (path === 1 || path === 2) native.write(path, toBytes(data));
  else native.writeFile(toText(path), toBytes(data), appends);
}

const operations = {
  /** @type {(path: unknown, options?: Encoding) => string | Bytes} */
  readFile(path, options) {
    const bytes = new Bytes(
      path === 0 || path === "/dev/stdin" ? wholeStdin() : native.readFile(toText(path)),
    );
    const encoding = typeof options === "string" ? options : options?.encoding;
    return encoding ? bytes.toString(encoding) : bytes;
  },
  /** @type {(path: unknown, data: unknown) => void} */
  writeFile: (path, data) => write(path, data, false),
  /** @type {(path: unknown, data: unknown) => void} */
  appendFile: (path, data) => write(path, data, true),
  /** @param {unknown} path */
  readdir: (path) => native.listFolder(toText(path)).sort(),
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
    return {
      size,
      mtimeMs,
      mtime: new Date(mtimeMs),
      isDirectory: () => isFolder,
      isFile: () => !isFolder,
    };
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

/** @type {[string, Function][]} */
const all = Object.entries(operations);

export const fs = {
  ...Object.fromEntries(all.map(([name, operation]) => [`${name}Sync`, operation])),
  existsSync,
  promises: Object.fromEntries(
    all.map(([name, operation]) => [
      name,
      async (/** @type {unknown[]} */ ...args) => operation(...args),
    ]),
  ),
};
