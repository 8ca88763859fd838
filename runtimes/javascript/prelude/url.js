// `URL` and `URLSearchParams`.

import { native, toText } from "./native.js";

/** @typedef {[string, string]} Pair */

/** @type {(params: URLSearchParams, query: string, onChange: (query: string) => void) => void} */
let attach;

export class URLSearchParams {
  /** @type {Pair[]} */
  #pairs;
  /** @type {((query: string) => void) | undefined} */
  #onChange;

  static {
    attach = (params, query, onChange) => {
      params.#pairs = native.parseQuery(query.slice(1));
      params.#onChange = onChange;
    };
  }

  /** @param {any} initial A query, pairs, or an object. */
  constructor(initial = "") {
    if (typeof initial !== "object" || initial === null) {
      this.#pairs = native.parseQuery(toText(initial).replace(/^\?/, ""));
      return;
    }
    const pairs =
      Symbol.iterator in initial ? [...initial].map((it) => [...it]) : Object.entries(initial);
    if (pairs.some((pair) => pair.length !== 2))
      throw new TypeError("each pair needs a name and a value");
    this.#pairs = pairs.map(([name, value]) => [toText(name), toText(value)]);
  }

  #changed() {
    this.#onChange?.(this.toString());
  }

  /**
   * @param {unknown} name
   * @param {unknown} [value]
   * @returns {(pair: Pair) => boolean}
   */
  #matching(name, value) {
    return (pair) => pair[0] === toText(name) && (value === undefined || pair[1] === toText(value));
  }

  get size() {
    return this.#pairs.length;
  }

  /** @type {(name: unknown, value: unknown) => void} */
  append(name, value) {
    this.#pairs.push([toText(name), toText(value)]);
    this.#changed();
  }

  /** @type {(name: unknown, value?: unknown) => void} */
  delete(name, value) {
    this.#pairs = this.#pairs.filter((pair) => !this.#matching(name, value)(pair));
    this.#changed();
  }

  /** @param {unknown} name */
  get(name) {
    return this.#pairs.find(this.#matching(name))?.[1] ?? null;
  }

  /** @param {unknown} name */
  getAll(name) {
    return this.#pairs.filter(this.#matching(name)).map(([, value]) => value);
  }

  /** @type {(name: unknown, value?: unknown) => boolean} */
  has(name, value) {
    return this.#pairs.some(this.#matching(name, value));
  }

  /** @type {(name: unknown, value: unknown) => void} */
  set(name, value) {
    const first = this.#pairs.findIndex(this.#matching(name));
    this.#pairs = this.#pairs.filter((pair) => !this.#matching(name)(pair));
    this.#pairs.splice(first < 0 ? this.size : first, 0, [toText(name), toText(value)]);
    this.#changed();
  }

  sort() {
    this.#pairs.sort(([one], [other]) => Number(one > other) - Number(one < other));
    this.#changed();
  }

  /** @type {(each: Function, self?: unknown) => void} */
  forEach(each, self) {
    for (const [name, value] of this) each.call(self, value, name, this);
  }

  *entries() {
    for (let at = 0; at < this.size; at += 1) yield /** @type {Pair} */ ([...this.#pairs[at]]);
  }

  keys() {
    return this.entries().map(([name]) => name);
  }

  values() {
    return this.entries().map(([, value]) => value);
  }

  [Symbol.iterator]() {
    return this.entries();
  }

  toString() {
    return native.writeQuery(this.#pairs);
  }

  get [Symbol.toStringTag]() {
    return "URLSearchParams";
  }
}

/** @type {(text: unknown, base: unknown) => import('./native.js').UrlParts | undefined} */
const parse = (text, base) =>
  native.parseUrl(toText(text), base === undefined ? base : toText(base));

export class URL {
  #parts;
  #params = new URLSearchParams();

  static {
    const names = "href protocol username password host hostname port pathname search hash";
    for (const name of names.split(" ")) {
      Object.defineProperty(this.prototype, name, {
        configurable: true,
        /** @this {URL} */
        get() {
          return this.#parts[name];
        },
        /** @this {URL} */
        set(value) {
          this.#change(name, value);
          this.#readQuery();
        },
      });
    }
  }

  /**
   * @param {unknown} text
   * @param {unknown} [base]
   */
  constructor(text, base) {
    const parts = parse(text, base);
    if (!parts) throw new TypeError(`Invalid URL: ${text}`);
    this.#parts = parts;
    this.#readQuery();
  }

  /** @type {(text: unknown, base?: unknown) => boolean} */
  static canParse(text, base) {
    return parse(text, base) !== undefined;
  }

  /** @type {(text: unknown, base?: unknown) => URL | null} */
  static parse(text, base) {
    return URL.canParse(text, base) ? new URL(text, base) : null;
  }

  /** @type {(name: string, value: unknown) => void} */
  #change(name, value) {
    const parts = native.changeUrl(this.#parts.href, name, toText(value));
    if (!parts) throw new TypeError(`Invalid URL: ${value}`);
    this.#parts = parts;
  }

  #readQuery() {
    attach(this.#params, this.#parts.search, (query) => this.#change("search", query));
  }

  get origin() {
    return this.#parts.origin;
  }

  get searchParams() {
    return this.#params;
  }

  toString() {
    return this.#parts.href;
  }

  toJSON() {
    return this.#parts.href;
  }

  get [Symbol.toStringTag]() {
    return "URL";
  }
}
