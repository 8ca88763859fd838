// A script's classes as durable workers. The WIT contract says what passes for each call.

import { Refusal } from "./errors.js";
import { Results, methodsOf, resourceOf, wrapHandle } from "./handles.js";
import { native } from "./native.js";
import { arrange } from "./signatures.js";
import { classes, fieldsOf, fill, flatten, unflatten } from "./state.js";

/**
 * @typedef {{ version: number, state: Uint8Array, handles: object[], alarm: number | null }} Saved
 * @typedef {{ key: string, saved: Saved | null }} Wake
 * @typedef {object} Worker
 * @property {any} type
 * @property {string} key
 * @property {number | null} alarm In milliseconds since 1970.
 * @property {any} [target]
 * @property {Map<string, unknown>} [initial] The fields that its constructor sets.
 * @property {Saved} [saved] As this instance encodes it.
 */

const ALARM = "$alarm";
const LATEST = 2 ** 53 - 1;

/** @type {Worker | undefined} The durable worker that this instance is. */
let worker;

/**
 * Gives each method of a class that can be durable: its name as a function of the guest's, the method
 * itself, and what calls that.
 * @param {string} name
 * @param {any} type
 * @returns {[string, Function, (positional: any[], named: any) => unknown][]}
 */
export function offer(name, type) {
  // A class can be exported both by its name and as the default.
  if (classes.has(name)) return [];
  classes.set(name, type);
  const methods = methodsOf(type.prototype).filter((it) => !it.startsWith("$"));
  if (methods.length === 0 || type.prototype instanceof Error) return [];
  return [...methods, ALARM].map((method) => [
    `$durable ${name}.${method}`,
    type.prototype[method] ?? (() => {}),
    ([wake, ...positional], named) =>
      call(wake ? start(type, wake) : current(), method, positional, named),
  ]);
}

/**
 * @param {Worker} awake
 * @param {string} method
 * @param {unknown[]} positional
 * @param {Record<string, unknown> | undefined} named
 */
async function call(awake, method, positional, named) {
  const { target } = awake;
  if (method === ALARM) {
    awake.alarm = null;
    if (!target._alarm)
      throw new Refusal("not-found", "an alarm is due, but the class has no method `_alarm`");
    await target._alarm();
    return new Results([null, changes(awake)]);
  }
  const result = await target[method](...arrange(target[method], positional, named));
  return new Results([result, changes(awake)]);
}

/**
 * @param {any} type
 * @param {Wake} wake
 */
function start(type, { key, saved }) {
  /** @type {Worker} */
  const awake = (worker = { type, key, alarm: null });
  const target = (awake.target = new type());
  awake.initial = new Map(fieldsOf(target));
  if (saved) {
    awake.alarm = saved.alarm;
    fill(target, read(awake, saved));
  }
  // An alarm that a new worker sets is a change.
  awake.saved = { ...encode(awake), alarm: saved?.alarm ?? null };
  return awake;
}

/** @param {Worker} awake */
const versionOf = (awake) => awake.type._stateVersion ?? 1;

/**
 * @param {Worker} awake
 * @param {Saved} saved
 */
function read(awake, { version, state, handles }) {
  const { target } = awake;
  const migrate = target._migrate?.bind(target) ?? awake.type._migrate?.bind(awake.type);
  if (version > versionOf(awake) || (version < versionOf(awake) && !migrate)) {
    throw new Refusal(
      "mismatch",
      `the saved state has version ${version}, and this code has ${versionOf(awake)}`,
    );
  }
  let fields;
  try {
    fields = unflatten(native.decode(state, handles.map(resourceOf)), target);
  } catch (why) {
    throw new Refusal("mismatch", `the saved state cannot be read: ${Object(why).message}`);
  }
  if (version < versionOf(awake)) fields = migrate(fields, version);
  if (Object(fields) !== fields || fields instanceof Promise) {
    throw new Refusal("mismatch", "`_migrate` must return the fields");
  }
  return fields;
}

/**
 * @param {Worker} awake
 * @returns {Saved}
 */
function encode(awake) {
  const [tree, handles] = flatten(awake.target, awake.initial ?? new Map());
  return { version: versionOf(awake), state: native.encode(tree), handles, alarm: awake.alarm };
}

/**
 * What is to be saved, unless that is what it was.
 * @param {Worker} awake
 */
function changes(awake) {
  const [before, now] = [awake.saved, encode(awake)];
  awake.saved = now;
  const isSame =
    before?.alarm === now.alarm &&
    before.state.toHex() === now.state.toHex() &&
    now.handles.every((it, index) => it === before.handles[index]);
  return isSame ? null : now;
}

function current() {
  if (!worker) throw new Refusal("invalid", "only a durable worker has an alarm");
  return worker;
}

/**
 * A handle to the durable worker of a class and a key, of this guest's or of another's.
 * @param {Function | string} type
 * @param {string} key
 * @param {object} [guest]
 */
export function durable(type, key, guest) {
  if (typeof key !== "string") throw new TypeError(`a key is text, not a ${typeof key}`);
  const name =
    typeof type === "string"
      ? type
      : ([...classes].find(([, it]) => it === type)?.[0] ?? type.name);
  return wrapHandle(native.durable(guest && resourceOf(guest), name, key));
}

/** The key of this durable worker, or `null` if the code does not run in one. */
export const key = () => worker?.key ?? null;

/** The time that this worker's alarm is set for, in milliseconds since 1970. */
export const alarm = () => worker?.alarm ?? null;

/**
 * Has this worker's method `_alarm` run at a time, such as `Date.now() + 60_000`.
 * @param {number | Date} time
 */
export function setAlarm(time) {
  if (!current().type.prototype._alarm) {
    throw new Refusal("invalid", "a class that sets an alarm must have a method `_alarm`");
  }
  if (Number.isNaN(Number(time))) throw new TypeError("an alarm's time is a number or a date");
  current().alarm = Math.min(Math.max(Math.ceil(Number(time)), 0), LATEST);
}

/** Clears this worker's alarm, if it has one. */
export function clearAlarm() {
  current().alarm = null;
}
