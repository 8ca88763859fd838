// A function's parameters and comment, read from its source.

import { Refusal } from "./errors.js";
import { sources } from "./modules.js";
import { toText } from "./native.js";

// A comment, a string, or any one character.
const TOKEN = /\/\*[^]*?\*\/|\/\/.*|(["'`])(?:\\[^]|(?!\1)[^\\])*\1|[^]/gy;

/**
 * Each as it is written, with its default.
 * @param {Function} target
 */
function parametersOf(target) {
  const text = Function.prototype.toString.call(target);
  const bare = /^(?:async\s+)?([\w$]+)\s*=>/.exec(text);
  if (bare) return [bare[1]];
  if (/\[native code\]\s*\}$/.test(text)) return ["...args"];
  const parameters = [""];
  let depth = 0;
  for (const [token] of text.slice(text.indexOf("(") + 1).matchAll(TOKEN)) {
    if ("([{".includes(token)) depth += 1;
    if (")]}".includes(token) && --depth < 0) break;
    if (token === "," && depth === 0) parameters.push("");
    else if (!/^\/[/*]/.test(token)) parameters[parameters.length - 1] += token;
  }
  return parameters.map((it) => it.trim().replace(/\s+/g, " ")).filter(Boolean);
}

/** @param {Function} target */
export const signatureOf = (target) => toText(`(${parametersOf(target).join(", ")})`);

/**
 * The JSDoc comment in front of it.
 * @param {Function} target
 */
export function docsOf(target) {
  const text = Function.prototype.toString.call(target);
  const source = sources.find((it) => it.includes(text)) ?? "";
  const before = source.slice(0, source.indexOf(text));
  const end = before.lastIndexOf("*/");
  const start = before.lastIndexOf("/**", end);
  const declaration = /^\s*(export\s+)?(default\s+)?((const|let|var)\s+[\w$]+\s*=\s*)?$/;
  if (start < 0 || before.indexOf("*/", start) !== end || !declaration.test(before.slice(end + 2)))
    return "";
  return toText(
    before
      .slice(start + 3, end)
      .replace(/^[ \t]*\* ?/gm, "")
      .trim(),
  );
}

/**
 * Puts each named argument in its parameter's place. The others go to a last parameter such as `{ a, b }`.
 * @param {Function} target
 * @param {unknown[]} positional
 * @param {Record<string, unknown> | undefined} named
 */
export function arrange(target, positional, named) {
  if (named === undefined) return positional;
  const names = parametersOf(target).map((it) =>
    it.startsWith("{") ? "{" : it.split("=")[0].trim(),
  );
  const [all, options] = [[...positional], names.lastIndexOf("{")];
  for (const [name, value] of Object.entries(named)) {
    const at = names.includes(name) ? names.indexOf(name) : options;
    if (at < positional.length) {
      const why = at < 0 ? `there is no parameter \`${name}\`` : `\`${name}\` is given twice`;
      throw new Refusal("mismatch", `${why}; it takes ${signatureOf(target)}`);
    }
    all[at] = at === options ? { ...Object(all[at]), [name]: value } : value;
  }
  return all;
}
