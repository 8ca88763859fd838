// The values that are more than numbers, strings and arrays: handles above all.

import { bytesOf } from "./encoding.js";
import { native } from "./native.js";

/** @typedef {import('./native.js').Opaque} Opaque */

/** @type {WeakMap<object, Opaque>} */
const resources = new WeakMap();

class HandedOut {
  /** @param {object} target */
  constructor(target) {
    this.target = target;
  }
}

/**
 * Has any object cross as a handle to itself, such as a literal, which would cross as a map.
 * @param {object} target
 */
export const handle = (target) => new HandedOut(Object(target));

/** Several values that one call gives. */
export class Results {
  /** @param {unknown[]} values */
  constructor(values) {
    this.values = values;
  }
}

/** @param {unknown} value */
export const resourceOf = (value) => resources.get(/** @type {object} */ (value));

/**
 * Calls a method. An error gets the stack of the call, since it arrives with none.
 * @param {Opaque} resource
 * @param {string} method
 * @param {unknown[]} args
 */
export async function callMethod(resource, method, args) {
  const { stack } = new Error();
  try {
    return await native.call(resource, method, args);
  } catch (error) {
    throw error instanceof Error ? Object.assign(error, { stack }) : error;
  }
}

// The language looks for these on any object, and must not take them for methods.
const NO_METHODS = new Set(["then", "toJSON", "constructor"]);

/**
 * @param {Opaque} resource
 * @param {string} [idempotencyKey]
 */
export function wrapHandle(resource, idempotencyKey) {
  const proxy = new Proxy(Object.freeze({}), {
    get(_, name) {
      if (name === Symbol.toPrimitive) return () => "<handle>";
      if (typeof name !== "string" || NO_METHODS.has(name)) return undefined;
      return (/** @type {unknown[]} */ ...args) =>
        idempotencyKey === undefined
          ? callMethod(resource, name, args)
          : callMethod(resource, "$idempotency-key", [[idempotencyKey, name], ...args]);
    },
  });
  resources.set(proxy, resource);
  return proxy;
}

/**
 * The same durable worker, for a call whose result it is to save under this key.
 * @param {object} worker
 * @param {string} key
 */
export function withIdempotencyKey(worker, key) {
  const resource = resourceOf(worker);
  if (!resource) throw new TypeError("it takes a handle to a durable worker");
  return wrapHandle(resource, `${key}`);
}

/**
 * The names of those that a handle to it offers.
 * @param {object} object
 */
export function methodsOf(object) {
  const names = new Set();
  for (let it = object; it && it !== Object.prototype; it = Object.getPrototypeOf(it)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(it))) {
      if (typeof value === "function" && !/^(_|constructor$|toString$|toJSON$)/.test(name))
        names.add(name);
    }
  }
  return [...names];
}

/**
 * Says how a value crosses, and gives what the Rust side is to write for it.
 * @param {any} value
 * @returns {[string, unknown]}
 */
export function formOf(value) {
  if (typeof value === "bigint") {
    const hex = (value < 0n ? ~value : value).toString(16);
    return [
      value < 0n ? "negative" : "positive",
      Uint8Array.fromHex(hex.length % 2 ? `0${hex}` : hex),
    ];
  }
  if (typeof value === "function") {
    return [
      "mismatch",
      "a function cannot cross; to hand out an object with methods, use a class or `handle(object)`",
    ];
  }
  if (typeof value !== "object") return ["mismatch", `a ${typeof value} cannot cross`];
  if (resources.has(value)) return ["handle", resources.get(value)];
  if (Array.isArray(value)) return ["list", [...value]];
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return ["fields", value];
  if (value instanceof Results) return ["results", value.values];
  if (value instanceof HandedOut) return ["object", value.target];
  if (value instanceof Uint8Array || value instanceof ArrayBuffer) return ["bytes", bytesOf(value)];
  if (value instanceof Map) return ["entries", [...value]];
  if (typeof value.toJSON === "function") {
    const json = value.toJSON();
    if (Object(json) !== json) return ["primitive", json];
    return [Array.isArray(json) ? "list" : "fields", json];
  }
  const type = Object.prototype.toString.call(value).slice(8, -1);
  if (type === "Object") return methodsOf(value).length > 0 ? ["object", value] : ["fields", value];
  return [
    "mismatch",
    `a value of type \`${type}\` cannot cross${type === "Promise" ? "; is an `await` missing?" : ""}`,
  ];
}

/**
 * @param {boolean} isNegative
 * @param {Uint8Array} digits
 */
export function bigInteger(isNegative, digits) {
  const number = BigInt(`0x0${digits.toHex()}`);
  return isNegative ? ~number : number;
}

/** @param {unknown[]} items Keys and values in turn. */
export function mapOf(items) {
  const map = new Map();
  for (let at = 0; at < items.length; at += 2) map.set(items[at], items[at + 1]);
  return map;
}
