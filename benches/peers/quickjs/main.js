// Usage: node main.js SNIPPET
// For each line of input, which is a number of repeats, prints the nanoseconds that they took.

import { createInterface } from "node:readline";
import { getQuickJS } from "quickjs-emscripten";

const quickjs = await getQuickJS();

/** @param {string} snippet */
function evaluate(snippet) {
  // With no runtime given, it makes one, and frees that with the context.
  const context = quickjs.newContext();
  const prices = context.newArray();
  [5, 7, 9].forEach((price, at) =>
    context.newNumber(price).consume((it) => context.setProp(prices, at, it)),
  );
  prices.consume((it) => context.setProp(context.global, "prices", it));
  const result = context.unwrapResult(context.evalCode(snippet)).consume(context.getNumber);
  context.dispose();
  return result;
}

for await (const line of createInterface({ input: process.stdin })) {
  const start = process.hrtime.bigint();
  for (let left = Number(line); left > 0; left--) {
    if (evaluate(process.argv[2]) !== 42) throw new Error("a result was wrong");
  }
  console.log(String(process.hrtime.bigint() - start));
}
