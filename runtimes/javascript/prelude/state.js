// An object's fields as plain values that can be saved, and back.
//
// What is plain stays as it is. Any other value becomes a map with a key that starts with `$`. Each
// object has a number, by the order in which they are met, so that one which is met again is the same.

import { bytesOf } from "./encoding.js";
import { Refusal } from "./errors.js";
import { resourceOf } from "./handles.js";
import { native } from "./native.js";

const MAX_DEPTH = 150;
const DELETED = "$deleted";
const BUFFERS = /^(ArrayBuffer|(Big)?(Int|Uint|Float)\d+(Clamped)?Array)$/;

/** @type {Map<string, new () => any>} The classes that the script exports. */
export const classes = new Map();

/** @param {unknown} value */
const typeOf = (value) => Object.prototype.toString.call(value).slice(8, -1);

/**
 * Its own, and then its private ones.
 * @param {object} object
 * @returns {[string, unknown][]}
 */
export const fieldsOf = (object) => [...Object.entries(object), ...native.privateFields(object)];

/**
 * @param {object} target
 * @param {Record<string, unknown>} fields
 */
export function fill(target, fields) {
  for (const [name, value] of Object.entries(fields)) {
    if (name.startsWith("#") && native.setPrivateField(target, name, value)) continue;
    Object.defineProperty(target, name, {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
  }
}

/**
 * An object with no public fields. Only its constructor can give it private members.
 * @param {new () => any} type
 * @param {{ fields: object, privateMethods?: boolean }} flat
 */
function blank(type, { fields, privateMethods }) {
  if (!privateMethods && !Object.keys(fields).some((name) => name.startsWith("#"))) {
    return Object.create(type.prototype);
  }
  const object = new type();
  for (const name of Object.keys(object)) delete object[name];
  return object;
}

/**
 * Also gives its handles, in the order in which they are written.
 * @param {object} whole
 * @param {Map<string, unknown>} initial The fields that its constructor sets.
 * @returns {[object, object[]]}
 */
export function flatten(whole, initial) {
  const met = new Map([[whole, 0]]);
  const place = ["the state"];
  /** @type {object[]} */
  const handles = [];

  /** @param {string} why */
  const refuse = (why) => new Refusal("mismatch", `${place.slice(0, 12).join("")}: ${why}`);

  /** @param {[string, unknown][]} entries */
  const fields = (entries) =>
    Object.fromEntries(entries.map(([name, it]) => [name, within(`.${name}`, it)]));

  /** @param {Iterable<unknown>} all */
  const items = (all) => Array.from(all, (it, index) => within(`[${index}]`, it));

  /** @param {Iterable<unknown[]>} all */
  const pairs = (all) => Array.from(all, items);

  /** @type {(step: string, value: unknown) => unknown} */
  function within(step, value) {
    if (place.push(step) > MAX_DEPTH) throw refuse("it nests too deeply to be saved");
    const flat = plain(value);
    place.pop();
    return flat;
  }

  /** @param {any} value */
  function plain(value) {
    if (value === undefined) return { $undefined: true };
    if (typeof value === "bigint") return { $bigint: `${value}` };
    if (typeof value === "function" || typeof value === "symbol") {
      throw refuse(`a ${typeof value} cannot be saved`);
    }
    if (typeof value !== "object" || value === null) return value;
    if (resourceOf(value)) return (handles.push(value), value);
    if (met.has(value)) return { $same: met.get(value) };
    met.set(value, met.size);
    const [prototype, type] = [Object.getPrototypeOf(value), typeOf(value)];
    if (prototype === Array.prototype) return items(value);
    if (prototype === Map.prototype) return { $map: pairs(value) };
    if (prototype === Set.prototype) return { $set: items(value) };
    if (prototype === Date.prototype) return { $date: value.toJSON() };
    if (prototype === RegExp.prototype) return { $regexp: value.source, flags: value.flags };
    if (BUFFERS.test(type)) return { $buffer: type, bytes: bytesOf(value).slice() };
    if (prototype === null) return { $bare: pairs(Object.entries(value)) };
    const entries = fieldsOf(value);
    if (prototype !== Object.prototype) return instance(value, entries);
    return entries.some(([name]) => name.startsWith("$"))
      ? { $object: pairs(entries) }
      : fields(entries);
  }

  /** @type {(value: object, entries: [string, unknown][]) => object} */
  function instance(value, entries) {
    const [name, type] =
      [...classes].find(([, it]) => it.prototype === Object.getPrototypeOf(value)) ?? [];
    if (typeOf(value) !== "Object")
      throw refuse(`a value of type \`${typeOf(value)}\` cannot be saved`);
    if (!type)
      throw refuse(`a \`${value.constructor?.name}\` can be saved only if its class is exported`);
    const methods = native.hasPrivateMethods(value) && { privateMethods: true };
    const flat = { $class: name, fields: fields(entries), ...methods };
    try {
      blank(type, flat);
    } catch {
      throw refuse(
        `a \`${name}\` has private members, and so must be able to be made without arguments`,
      );
    }
    return flat;
  }

  if (typeOf(whole) !== "Object") throw refuse("its data is not in fields, so it cannot be saved");
  const own = new Map(fieldsOf(whole));
  if (own.has(DELETED)) throw refuse(`no field can be named \`${DELETED}\``);
  const deleted = [...initial.keys()].filter((name) => !own.has(name));
  // The constructor makes these again.
  for (const [name, it] of initial) {
    if (typeof it === "function" && own.get(name) === it) own.delete(name);
  }
  return [{ ...fields([...own]), ...(deleted.length > 0 && { [DELETED]: deleted }) }, handles];
}

/**
 * Gives what `fill` takes. References to the whole become references to `whole`.
 * @param {Record<string, unknown>} tree
 * @param {object} whole
 */
export function unflatten(tree, whole) {
  /** @type {any[]} */
  const met = [whole];

  /** @type {<T>(value: T) => T} */
  const meet = (value) => (met.push(value), value);

  /** @param {Record<string, unknown>} flat */
  const fields = (flat) =>
    Object.fromEntries(Object.entries(flat).map(([name, it]) => [name, value(it)]));

  /** @type {(target: object, flat: Record<string, unknown>) => object} */
  const filled = (target, flat) => (fill(meet(target), fields(flat)), target);

  /** @type {(flat: any) => unknown} */
  function value(flat) {
    if (typeof flat !== "object" || flat === null || resourceOf(flat)) return flat;
    if (Array.isArray(flat)) {
      const items = meet(/** @type {unknown[]} */ ([]));
      for (const it of flat) items.push(value(it));
      return items;
    }
    if ("$same" in flat) return met[flat.$same];
    if ("$undefined" in flat) return undefined;
    if ("$bigint" in flat) return BigInt(flat.$bigint);
    if ("$date" in flat) return meet(new Date(flat.$date ?? NaN));
    if ("$regexp" in flat) return meet(new RegExp(flat.$regexp, flat.flags));
    if ("$buffer" in flat) {
      const { buffer } = flat.bytes.slice();
      return meet(
        flat.$buffer === "ArrayBuffer"
          ? buffer
          : new (Reflect.get(globalThis, flat.$buffer))(buffer),
      );
    }
    if ("$map" in flat) {
      const map = meet(new Map());
      for (const [key, it] of flat.$map) map.set(value(key), value(it));
      return map;
    }
    if ("$set" in flat) {
      const set = meet(new Set());
      for (const it of flat.$set) set.add(value(it));
      return set;
    }
    if ("$bare" in flat) return filled(Object.create(null), Object.fromEntries(flat.$bare));
    if ("$object" in flat) return filled({}, Object.fromEntries(flat.$object));
    if (!("$class" in flat)) return filled({}, flat);
    const type = classes.get(flat.$class);
    if (!type) throw new Error(`the script exports no class \`${flat.$class}\``);
    return filled(blank(type, flat), flat.fields);
  }

  if (Object.getPrototypeOf(tree) !== Object.prototype) throw new Error("it has no fields");
  const { [DELETED]: deleted = [], ...saved } = tree;
  for (const name of /** @type {string[]} */ (deleted)) Reflect.deleteProperty(whole, name);
  return fields(saved);
}
