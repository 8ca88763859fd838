"""Exceptions as the contract's errors, and back."""

import dataclasses
import itertools
from asyncio import CancelledError
from typing import Any, Self

from wit_world.imports.types import Error, Location

# The host keeps no more than this.
MAX_FRAMES = 48
MAX_STEPS_SHOWN = 12


class CallError(Exception):
    """A call to a handle failed. `kind` says how, such as "app" or "timeout"."""

    __module__ = "isolatch"

    def __init__(self, error: Error, value: Any = None) -> None:
        super().__init__(error.message)
        self.kind = error.kind
        self.message = error.message
        self.value = value
        self._error = error


class Interrupted(CancelledError):
    """Nobody waits for the running call any more."""


class Refusal(Exception):
    """The call is wrong, or cannot go on, through no exception of the script's."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind


class Mismatch(TypeError):
    """A value cannot cross. Each container that it leaves adds a step to its place."""

    def __init__(self, why: str) -> None:
        super().__init__(why)
        self.steps: list[str] = []

    def within(self, step: str) -> Self:
        self.steps.append(step[:100])
        return self

    def __str__(self) -> str:
        place = "".join(self.steps[::-1][:MAX_STEPS_SHOWN])
        return f"{place}: {self.args[0]}" if place else str(self.args[0])


def is_users(file: str) -> bool:
    """Whether code is from a script or a snippet. Only theirs has a relative file name."""
    return not file.startswith(("/", "<frozen ", "<string>"))


def plain(kind: str, message: str) -> Error:
    return Error(kind, printable(message), [], None, None, [], "", True)


def from_exception(exception: BaseException) -> Error:
    if isinstance(exception, Refusal):
        return plain(exception.kind, str(exception))
    error = _without_traceback(exception)
    frames = _frames(exception)
    if isinstance(exception, SyntaxError) and is_users(exception.filename or "/"):
        frames.insert(0, (str(exception.filename), exception.lineno or 0, "<module>"))
    if frames and error.location is None:
        error.location = Location(printable(frames[0][0]), frames[0][1])
    lines = error.backtrace + _lines(frames)
    for cause in _causes(exception):
        lines += [f"caused by {_summary(cause):.200}", *_lines(_frames(cause))]
    error.backtrace = [printable(line) for line in lines[:MAX_FRAMES]]
    return error


def _without_traceback(exception: BaseException) -> Error:
    if isinstance(exception, CallError):
        return dataclasses.replace(exception._error)
    if isinstance(exception, Mismatch):
        return plain("mismatch", str(exception))
    return plain(kind_of(exception), _summary(exception))


def kind_of(exception: BaseException) -> str:
    if isinstance(exception, BaseExceptionGroup):
        return next(filter("app".__ne__, map(kind_of, exception.exceptions)), "app")
    if isinstance(exception, MemoryError):
        return "out-of-memory"
    return "stack-overflow" if isinstance(exception, RecursionError) else "app"


def message_of(exception: BaseException) -> str:
    try:
        text = exception.msg if isinstance(exception, SyntaxError) else str(exception)
    except Exception:
        return "(its __str__ failed)"
    if isinstance(exception, MemoryError) and not text:
        return "the script needed more than `limits.memory`"
    return printable(str(text))


def _summary(exception: BaseException) -> str:
    name, message = type(exception).__name__, message_of(exception)
    return f"{name}: {message}" if message else name


def printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _frames(exception: BaseException) -> list[tuple[str, int, str]]:
    """The file, line and function of each of the user's frames, innermost first."""
    frames, entry = [], exception.__traceback__
    while entry is not None:
        code = entry.tb_frame.f_code
        if is_users(code.co_filename):
            frames.append((code.co_filename, entry.tb_lineno or 0, code.co_qualname))
        entry = entry.tb_next
    return frames[::-1]


def _lines(frames: list[tuple[str, int, str]]) -> list[str]:
    lines = []
    for (file, line, name), repeats in itertools.groupby(frames):
        count = len(list(repeats))
        times = f" ({count} times)" if count > 1 else ""
        lines.append(f'File "{file}", line {line}, in {name}{times}')
    return lines[:MAX_FRAMES]


def _causes(exception: BaseException) -> list[BaseException]:
    found = [exception]
    for one in found:
        if len(found) > MAX_FRAMES:
            break
        earlier = one.__cause__ or (None if one.__suppress_context__ else one.__context__)
        members = one.exceptions if isinstance(one, BaseExceptionGroup) else ()
        found += [it for it in (earlier, *members) if it is not None and it not in found]
    return found[1:]
