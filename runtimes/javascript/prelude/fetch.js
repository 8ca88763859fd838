// `fetch`, which asks the host, since that holds the grants and speaks TLS. Bodies cross whole.

import { TextDecoder, toBytes } from "./encoding.js";
import { CallError } from "./errors.js";
import { callMethod } from "./handles.js";
import { native, toText } from "./native.js";
import { URL, URLSearchParams } from "./url.js";

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];

export class Headers {
  /** @type {Map<string, string>} */
  #values = new Map();

  /** @param {any} initial Pairs, or an object. */
  constructor(initial = []) {
    for (const [name, value] of Symbol.iterator in initial ? initial : Object.entries(initial)) {
      this.append(name, value);
    }
  }

  /** @type {(name: string, value: unknown) => void} */
  append(name, value) {
    this.set(name, this.has(name) ? `${this.get(name)}, ${value}` : value);
  }

  /** @type {(name: string, value: unknown) => void} */
  set(name, value) {
    this.#values.set(toText(name).toLowerCase(), toText(value).trim());
  }

  /** @param {string} name */
  get(name) {
    return this.#values.get(name.toLowerCase()) ?? null;
  }

  /** @param {string} name */
  has(name) {
    return this.#values.has(name.toLowerCase());
  }

  /** @param {string} name */
  delete(name) {
    this.#values.delete(name.toLowerCase());
  }

  /** @param {Function} each */
  forEach(each) {
    for (const [name, value] of this) each(value, name, this);
  }

  entries() {
    return this.#values.entries();
  }

  keys() {
    return this.#values.keys();
  }

  values() {
    return this.#values.values();
  }

  [Symbol.iterator]() {
    return this.entries();
  }

  get [Symbol.toStringTag]() {
    return "Headers";
  }
}

export class Response {
  #body;
  url = "";
  redirected = false;

  /**
   * @param {unknown} body
   * @param {{ status?: number, statusText?: string, headers?: unknown }} options
   */
  constructor(body = null, { status = 200, statusText = "", headers = [] } = {}) {
    this.#body = toBytes(body ?? "");
    this.status = status;
    this.statusText = statusText;
    this.ok = status >= 200 && status < 300;
    this.headers = new Headers(headers);
  }

  /** @type {(value: unknown, options?: object) => Response} */
  static json(value, options) {
    const response = new Response(JSON.stringify(value), options);
    if (!response.headers.has("content-type"))
      response.headers.set("content-type", "application/json");
    return response;
  }

  clone() {
    return Object.assign(new Response(this.#body), this);
  }

  async bytes() {
    return this.#body.slice();
  }

  async arrayBuffer() {
    return this.#body.slice().buffer;
  }

  async text() {
    return new TextDecoder().decode(this.#body);
  }

  async json() {
    return JSON.parse(await this.text());
  }

  get [Symbol.toStringTag]() {
    return "Response";
  }
}

/**
 * @typedef {object} Options
 * @property {string} [method]
 * @property {unknown} [headers]
 * @property {unknown} [body]
 * @property {string} [redirect]
 * @property {import('./abort.js').AbortSignal} [signal]
 */

/**
 * @param {unknown} address
 * @param {Options} options
 * @returns {Promise<Response>}
 */
export async function fetch(address, options = {}) {
  const { signal } = options;
  signal?.throwIfAborted();
  return await new Promise((resolve, reject) => {
    signal?.addEventListener("abort", () => reject(signal.reason));
    follow(new URL(address), options).then(resolve, reject);
  });
}

/**
 * @param {URL} url
 * @param {Options} options
 */
async function follow(url, { method = "GET", headers: given = [], body, redirect = "follow" }) {
  const headers = new Headers(given);
  if (
    !headers.has("content-type") &&
    (typeof body === "string" || body instanceof URLSearchParams)
  ) {
    const type = typeof body === "string" ? "text/plain" : "application/x-www-form-urlencoded";
    headers.set("content-type", `${type};charset=UTF-8`);
  }
  method = method.toUpperCase();
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects += 1) {
    const response = await send(method, url, headers, toBytes(body ?? ""));
    const location = REDIRECTS.includes(response.status) && response.headers.get("location");
    if (!location || redirect === "manual") {
      return Object.assign(response, { url: `${url}`, redirected: redirects > 0 });
    }
    if (redirect === "error") break;
    const next = new URL(location, url);
    if (next.origin !== url.origin)
      ["authorization", "cookie"].forEach((name) => headers.delete(name));
    if (response.status === 303 ? method !== "HEAD" : response.status < 303 && method === "POST") {
      [method, body] = ["GET", undefined];
      headers.delete("content-type");
    }
    url = next;
  }
  throw new TypeError("fetch failed: it was redirected too often");
}

/** @type {(method: string, url: URL, headers: Headers, body: Uint8Array) => Promise<Response>} */
async function send(method, url, headers, body) {
  try {
    const request = [method, `${url}`.replace(/#.*/, ""), [...headers], body];
    const [status, received, content] = await callMethod(native.node(), "fetch", request);
    return new Response(content, { status, headers: received });
  } catch (cause) {
    throw cause instanceof CallError
      ? new TypeError(`fetch failed: ${cause.message}`, { cause })
      : cause;
  }
}
