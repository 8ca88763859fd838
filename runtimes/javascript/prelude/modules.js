// Finds what an `import` means: one of the script's files, a package among them, or a built-in module.

import { TextDecoder } from "./encoding.js";

// This is nearer to a web worker than to Node.
const CONDITIONS = ["worker", "browser", "import", "module", "default"];

/** @type {Map<string, Uint8Array>} */
let files = new Map();
/** @type {Map<string, object>} */
export const builtIns = new Map();
/** @type {string[]} The text of each file that has been imported. */
export const sources = [];

/** @param {Record<string, Uint8Array>} all */
export function setFiles(all) {
  files = new Map(Object.entries(all));
}

/** @param {string} path */
const textOf = (path) => new TextDecoder().decode(files.get(path));

/** @param {string[]} paths */
function join(...paths) {
  const parts = [];
  for (const part of paths.join("/").split("/")) {
    if (part === ".." && parts.length > 0 && parts.at(-1) !== "..") parts.pop();
    else if (part !== "." && part !== "") parts.push(part);
  }
  return parts.join("/");
}

/** @param {string} path */
const fileAt = (path) =>
  [path, `${path}.js`, `${path}.mjs`, join(path, "index.js")].find((it) => files.has(it));

/** @param {string} folder */
function manifestOf(folder) {
  const path = join(folder, "package.json");
  return files.has(path) ? JSON.parse(textOf(path)) : undefined;
}

/**
 * The folders that hold a file, innermost first.
 * @param {string} path
 */
function foldersAbove(path) {
  const parts = path.split("/");
  return parts.map((_, up) => parts.slice(0, -1 - up).join("/"));
}

/**
 * Follows a package's `exports` or `imports`.
 * @param {any} rule
 * @param {string} wanted
 * @returns {string | undefined}
 */
function follow(rule, wanted) {
  const isByPath = Object.keys(Object(rule)).some((key) => /^[.#]/.test(key));
  if (!isByPath) return wanted === "." ? choose(rule) : undefined;
  if (Object.hasOwn(rule, wanted)) return choose(rule[wanted]);
  const patterns = Object.keys(rule).filter((key) => key.includes("*"));
  for (const pattern of patterns.sort((one, other) => other.indexOf("*") - one.indexOf("*"))) {
    const [before, after] = pattern.split("*");
    if (wanted.startsWith(before) && wanted.endsWith(after)) {
      const middle = wanted.slice(before.length, wanted.length - after.length);
      return choose(rule[pattern])?.replaceAll("*", () => middle);
    }
  }
  return undefined;
}

/**
 * @param {any} target
 * @returns {string | undefined}
 */
function choose(target) {
  if (typeof target !== "object" || target === null) return target ?? undefined;
  const fitting = Object.entries(target).filter(
    ([key]) => Array.isArray(target) || CONDITIONS.includes(key),
  );
  return fitting.map(([, it]) => choose(it)).find(Boolean);
}

/**
 * @param {string} name
 * @param {string} importer
 */
function inPackage(name, importer) {
  const [, own, rest] = /^((?:@[^/]+\/)?[^/]*)(.*)$/s.exec(name) ?? [];
  for (const above of foldersAbove(importer)) {
    const folder = name.startsWith("#") ? above : join(above, "node_modules", own);
    const manifest = manifestOf(folder);
    const rule = name.startsWith("#") ? manifest?.imports : manifest?.exports;
    const entry = rule
      ? follow(rule, name.startsWith("#") ? name : `.${rest}`)
      : rest || (manifest?.module ?? manifest?.main ?? ".");
    const found =
      entry !== undefined && (rule || !name.startsWith("#")) && fileAt(join(folder, entry));
    if (found) return found;
  }
  return undefined;
}

/**
 * Gives the module's full name.
 * @param {string} name
 * @param {string} importer
 */
export function resolve(name, importer) {
  const builtIn = [name, `node:${name}`].find((it) => builtIns.has(it));
  if (builtIn) return `/${builtIn}`;
  const [isRooted, isRelative] = [name.startsWith("/script/"), /^\.\.?(\/|$)/.test(name)];
  const path = isRooted ? name.slice("/script/".length) : join(importer, "..", name);
  const found = isRooted || isRelative ? fileAt(path) : inPackage(name, importer);
  if (found) return found;
  const isAlone = files.size === 1 && !name.startsWith("node:") && !importer.startsWith("<");
  const hint = isAlone ? " (to import the files beside a script, load its folder)" : "";
  throw new ReferenceError(`there is no module '${name}', which ${importer} imports${hint}`);
}

/** @param {string} name One that `resolve` has given. */
export function source(name) {
  const builtIn = builtIns.get(name.slice(1));
  if (name.startsWith("/") && builtIn) {
    const names = Object.keys(builtIn).map((key, index) => [`it${index}`, key]);
    return `import { builtIns } from '/prelude/modules.js';
      const all = builtIns.get('${name.slice(1)}');
      const { ${names.map(([local, key]) => `${key}: ${local}`)} } = all;
      export { ${names.map(([local, key]) => `${local} as ${key}`)} };
      export default all;`;
  }
  const text = textOf(name);
  if (name.endsWith(".json")) return `export default JSON.parse(${JSON.stringify(text)});`;
  sources.push(text);
  return text;
}

/** @param {string} name */
export function require(name) {
  const builtIn = builtIns.get(name) ?? builtIns.get(`node:${name}`);
  if (builtIn) return builtIn;
  throw new ReferenceError(
    `cannot require '${name}': a script is an ES module, which uses \`import\``,
  );
}
