"""Usage: main.py PEER SNIPPET

For each line of input, which is a number of repeats, prints the nanoseconds that they took.
"""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

import eryx
from pydantic_monty import Monty

PRICES = [5, 7, 9]


def evaluator(peer: str, snippet: str, stack: ExitStack) -> Callable[[], object]:
    if peer == "monty":
        pool = stack.enter_context(Monty())

        def in_new_session() -> object:
            with pool.checkout() as session:
                return session.feed_run(snippet, inputs={"prices": PRICES})

        return in_new_session
    # A sandbox gives each execution a fresh instance. Neither takes inputs, except in the text.
    runner = eryx.Session() if peer == "eryx-session" else eryx.Sandbox()
    return lambda: runner.execute(f"prices = {PRICES}\n{snippet}").result


def main() -> None:
    with ExitStack() as stack:
        evaluate = evaluator(sys.argv[1], sys.argv[2], stack)
        for line in sys.stdin:
            start = time.perf_counter_ns()
            for _ in range(int(line)):
                if evaluate() != 42:
                    sys.exit("a result was wrong")
            print(time.perf_counter_ns() - start, flush=True)


main()
