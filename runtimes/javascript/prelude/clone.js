// `structuredClone`.

import { DOMException } from "./native.js";

const ERRORS = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

/**
 * @param {unknown} value
 * @param {{ transfer?: ArrayBuffer[] }} [options]
 */
export function structuredClone(value, options) {
  const copy = clone(value, new Map());
  for (const buffer of options?.transfer ?? []) buffer.transfer();
  return copy;
}

/**
 * @param {any} value
 * @param {Map<object, object>} copies
 * @returns {any}
 */
function clone(value, copies) {
  if (Object(value) !== value && typeof value !== "symbol") return value;
  if (copies.has(value)) return copies.get(value);
  const copy = emptyCopy(value, copies);
  copies.set(value, copy);
  if (copy instanceof Map) {
    for (const [key, item] of [...value]) copy.set(clone(key, copies), clone(item, copies));
  } else if (copy instanceof Set) {
    for (const item of [...value]) copy.add(clone(item, copies));
  } else if (copy instanceof Error) {
    if ("cause" in value) copy.cause = clone(value.cause, copies);
  } else if (Array.isArray(copy) || Object.getPrototypeOf(copy) === Object.prototype) {
    for (const key of Object.keys(value)) {
      const field = {
        value: clone(value[key], copies),
        writable: true,
        enumerable: true,
        configurable: true,
      };
      Object.defineProperty(copy, key, field);
    }
  }
  return copy;
}

/**
 * One without the values that it holds.
 * @param {any} value
 * @param {Map<object, object>} copies
 * @returns {any}
 */
function emptyCopy(value, copies) {
  const type = Object.prototype.toString.call(value).slice(8, -1);
  if (ArrayBuffer.isView(value)) {
    const View = Reflect.get(globalThis, type);
    return new View(
      clone(value.buffer, copies),
      value.byteOffset,
      Reflect.get(value, "length") ?? value.byteLength,
    );
  }
  switch (type) {
    case "Object":
      return {};
    case "Array":
      return new Array(value.length);
    case "Map":
      return new Map();
    case "Set":
      return new Set();
    case "Date":
      return new Date(value.getTime());
    case "RegExp":
      return new RegExp(value.source, value.flags);
    case "ArrayBuffer":
      return value.slice(0);
    case "Boolean":
    case "Number":
    case "String":
    case "BigInt":
      return Object(value.valueOf());
    case "Error": {
      const Kind = ERRORS.find((it) => it.name === value.name) ?? Error;
      return Object.defineProperty(new Kind(value.message), "stack", { value: value.stack });
    }
    default:
      throw new DOMException(`a ${type} cannot be cloned`, "DataCloneError");
  }
}
