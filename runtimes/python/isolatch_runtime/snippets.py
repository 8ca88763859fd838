"""Evaluates snippets of code. The interpreter is a script that offers these two functions."""

import ast
import builtins
import sys
from collections.abc import Awaitable
from inspect import CO_COROUTINE
from types import CodeType, ModuleType
from typing import Any

from . import calls
from .handles import Handle, handle

_VALUE = "__value__"


class Session:
    def __init__(self) -> None:
        # `dataclasses`, `pickle` and the like look for a class's module by its name.
        module = sys.modules["__main__"] = ModuleType("__main__")
        self._variables = vars(module)
        self._variables["__builtins__"] = builtins
        self._count = 0

    def eval(self, code: str, inputs: Any = None, output: Any = None, value: bool = True) -> Any:
        """Runs a snippet with the variables that earlier ones have left."""
        self._count += 1
        file = f"<snippet {self._count}>"
        return _evaluate(code, file, self._variables, inputs, output, value)


def eval(code: str, inputs: Any = None, output: Any = None, value: bool = True) -> Any:
    """Runs a snippet, and gives the value of its last expression."""
    return _evaluate(code, "<snippet>", Session()._variables, inputs, output, value)


def session() -> object:
    """Gives an object whose `eval` keeps variables from one snippet to the next."""
    return handle(Session())


def _evaluate(
    code: str,
    file: str,
    variables: dict[str, Any],
    inputs: dict[str, Any] | None,
    output: Handle | None,
    wants_value: bool,
) -> Any:
    call = calls.current.get()
    if output is not None and call is not None:
        call.output = output._resource
    compiled = _compile(code, file) if wants_value else _with_await(code, file)
    if inputs:
        variables.update(inputs)
    running = builtins.eval(compiled, variables)
    if compiled.co_flags & CO_COROUTINE:
        return _finish(running, variables)
    return variables.pop(_VALUE, None)


async def _finish(running: Awaitable[None], variables: dict[str, Any]) -> Any:
    await running
    return variables.pop(_VALUE, None)


def _compile(code: str, file: str) -> CodeType:
    """Compiles it so that its last expression, if it ends with one, is assigned to a variable.

    Most often that is the last line. Then the text can be changed, where to build a tree would take
    longer than all the rest. If the line is anything else, the changed text does not compile: not
    even within a call, which takes only one `=`.
    """
    before, newline, last = code.rstrip().rpartition("\n")
    if last[:1].strip() not in ("", "#") and "\r" not in code and not before.endswith("\\"):
        try:
            # Brackets take as long to parse as a whole line.
            rest = last if last.isidentifier() else f"{_VALUE}=({last}\n)"
            return _with_await(f"{before}{newline}{_VALUE}={rest}", file)
        except SyntaxError:
            pass
    tree = ast.parse(code, file)
    if tree.body and isinstance(ending := tree.body[-1], ast.Expr):
        tree.body[-1] = ast.copy_location(
            ast.Assign([ast.Name(_VALUE, ast.Store())], ending.value), ending
        )
    return _with_await(ast.fix_missing_locations(tree), file)


def _with_await(source: str | ast.Module, file: str) -> CodeType:
    compiled: CodeType = compile(source, file, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, True)
    return compiled
