// `TextEncoder` and `TextDecoder`.

import { native, toText } from "./native.js";

/**
 * A view of the same memory.
 * @param {ArrayBufferLike | ArrayBufferView} data
 */
export function bytesOf(data) {
  if (ArrayBuffer.isView(data))
    return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  if (data instanceof ArrayBuffer || data instanceof SharedArrayBuffer) return new Uint8Array(data);
  throw new TypeError("it takes an ArrayBuffer, or a view of one");
}

/** @param {unknown} data Text, or bytes in any form. */
export const toBytes = (data) =>
  ArrayBuffer.isView(data) || data instanceof ArrayBuffer
    ? bytesOf(data)
    : native.encodeText(toText(data));

export class TextEncoder {
  get encoding() {
    return "utf-8";
  }

  encode(text = "") {
    return native.encodeText(toText(text));
  }

  /**
   * @param {string} text
   * @param {Uint8Array} target
   */
  encodeInto(text, target) {
    const bytes = this.encode(text);
    let written = Math.min(bytes.length, target.length);
    while ((bytes[written] & 0xc0) === 0x80) written -= 1;
    target.set(bytes.subarray(0, written));
    return {
      read: native.newDecoder("utf-8", false, true)(bytes.subarray(0, written), true).length,
      written,
    };
  }
}

export class TextDecoder {
  #decode;

  /**
   * @param {string} label
   * @param {{ fatal?: boolean, ignoreBOM?: boolean }} options
   */
  constructor(label = "utf-8", { fatal, ignoreBOM } = {}) {
    const name = native.encodingName(toText(label))?.toLowerCase();
    if (name === undefined) throw new RangeError(`there is no encoding '${label}'`);
    this.encoding = name;
    this.fatal = Boolean(fatal);
    this.ignoreBOM = Boolean(ignoreBOM);
    this.#decode = native.newDecoder(name, this.fatal, this.ignoreBOM);
  }

  /** @param {ArrayBufferLike | ArrayBufferView} data */
  decode(data = new Uint8Array(), { stream = false } = {}) {
    return this.#decode(bytesOf(data), !stream);
  }
}
