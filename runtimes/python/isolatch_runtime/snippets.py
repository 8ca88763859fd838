"""Evaluates snippets of code. The interpreter is a script that offers these two functions."""

import ast
import builtins
import sys
from inspect import CO_COROUTINE
from types import CodeType, ModuleType
from typing import Any

from . import calls
from .handles import Handle, handle

_FLAGS = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT


class _Session:
    def __init__(self) -> None:
        # `dataclasses`, `pickle` and the like look for a class's module by its name.
        module = sys.modules["__main__"] = ModuleType("__main__")
        self._variables = vars(module)
        self._variables["__builtins__"] = builtins
        self._count = 0

    def eval(self, code: str, inputs: Any = None, output: Any = None, value: bool = True) -> Any:
        """The same as the function, with this session's variables."""
        self._count += 1
        file = f"<snippet {self._count}>"
        return _evaluate(code, file, self._variables, inputs, output, value)


def eval(code: str, inputs: Any = None, output: Any = None, value: bool = True) -> Any:
    """Runs a snippet, and gives the value of its last expression."""
    return _evaluate(code, "<snippet>", _Session()._variables, inputs, output, value)


def session() -> object:
    """Gives an object whose `eval` keeps variables from one snippet to the next."""
    return handle(_Session())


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
    parts = _compile(code, file)
    if inputs:
        variables.update(inputs)
    if (parts[0].co_flags | parts[-1].co_flags) & CO_COROUTINE:
        return _evaluate_async(parts, variables, wants_value)
    for part in parts:
        value = builtins.eval(part, variables)
    return value if wants_value else None


async def _evaluate_async(
    parts: list[CodeType], variables: dict[str, Any], wants_value: bool
) -> Any:
    for part in parts:
        value = builtins.eval(part, variables)
        if part.co_flags & CO_COROUTINE:
            value = await value
    return value if wants_value else None


def _compile(code: str, file: str) -> list[CodeType]:
    """Its statements, and apart from them its last expression, if it ends with one.

    Most often that is the last line. If it and the lines before it each compile, no tree need be
    built, which would take longer than all the rest.
    """
    before, newline, last = code.rstrip().rpartition("\n")
    if last[:1].strip() and "__future__" not in before:
        try:
            padding = "\n" * before.count("\n") + newline
            expression = compile(padding + last, file, "eval", _FLAGS, True)
            if not before:
                return [expression]
            return [compile(before + newline, file, "exec", _FLAGS, True), expression]
        except SyntaxError:
            pass
    tree = ast.parse(code, file)
    ending = tree.body[-1] if tree.body else None
    if not isinstance(ending, ast.Expr):
        return [compile(tree, file, "exec", _FLAGS, True)]
    tree.body.pop()
    statements = compile(tree, file, "exec", _FLAGS, True)
    return [statements, compile(ast.Expression(ending.value), file, "eval", _FLAGS, True)]
