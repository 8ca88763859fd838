"""Payloads with their handles: the host's objects as the script sees them, and the reverse."""

import asyncio
import enum
import itertools
from collections.abc import Callable, Coroutine
from typing import Any

from componentize_py_types import Err, Ok
from wit_world.imports import host, types

from . import calls, cbor, inbox
from .errors import CallError, Mismatch, is_users

_NO_LIMITS = types.Limits(None, None, None)
_numbers = itertools.count()


class Handle:
    """A reference to an object outside the script. Each of its methods is async."""

    __module__ = "isolatch"

    def __init__(self, resource: types.Handle, idempotency_key: str | None = None) -> None:
        self._resource = resource
        self._idempotency_key = idempotency_key

    def __getattr__(self, name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
        if name.startswith("_"):
            raise AttributeError(name)

        async def method(*positional: Any, **named: Any) -> Any:
            if self._idempotency_key is None:
                return await _call(self._resource, name, positional, named)
            carried = ((self._idempotency_key, name), *positional)
            return await _call(self._resource, "$idempotency-key", carried, named)

        method.__name__ = method.__qualname__ = name
        return method

    def __repr__(self) -> str:
        return "<handle>"


class _HandedOut:
    def __init__(self, target: object) -> None:
        self.target = target


def handle(target: object) -> object:
    """Has any object cross as a handle to itself, even a dataclass, which would be a map."""
    return _HandedOut(target)


def with_idempotency_key(worker: Handle, key: str) -> Handle:
    """The same durable worker, for a call whose result it is to save under this key."""
    return Handle(worker._resource, key)


def methods(kind: type) -> list[str]:
    """The names of those that a handle to an object of this type offers."""
    return [it for it in dir(kind) if not it.startswith("_") and callable(getattr(kind, it, None))]


def _has_own_methods(value: object) -> bool:
    codes = (getattr(getattr(type(value), name), "__code__", None) for name in methods(type(value)))
    return not isinstance(value, enum.Enum) and any(it and is_users(it.co_filename) for it in codes)


class _Packing:
    def __init__(self) -> None:
        self.out = bytearray()
        self.attachments: list[types.Attachment] = []
        self.objects: dict[int, Any] = {}

    def add(self, value: Any, place: str) -> None:
        if type(value) is bytes:
            self.out += cbor.head(cbor.TAG, cbor.ATTACHMENT)
            self.out += cbor.head(cbor.UNSIGNED, len(self.attachments))
            self.attachments.append(types.Attachment_Bytes(value))
            return
        try:
            cbor.encode(value, self.out, self.attach)
        except Mismatch as mismatch:
            raise mismatch.within(place) from None

    def attach(self, value: Any) -> int:
        if isinstance(value, Handle):
            self.attachments.append(types.Attachment_Handle(value._resource.duplicate()))
        elif isinstance(value, _HandedOut) or _has_own_methods(value):
            number = next(_numbers)
            self.objects[number] = value.target if isinstance(value, _HandedOut) else value
            self.attachments.append(types.Attachment_Object(number))
        else:
            is_pending = asyncio.iscoroutine(value)
            hint = "is an `await` missing?" if is_pending else "make it a list, a dict or text"
            raise Mismatch(f"a value of type `{type(value).__qualname__}` cannot cross; {hint}")
        return len(self.attachments) - 1

    def finish(self) -> types.Payload:
        inbox.objects.update(self.objects)
        return types.Payload(bytes(self.out), self.attachments or None)


def pack_result(*values: Any) -> types.Payload:
    packing = _Packing()
    for value in values:
        packing.add(value, "result")
    return packing.finish()


def pack_arguments(positional: tuple[Any, ...], named: dict[str, Any]) -> types.Payload:
    packing = _Packing()
    for number, value in enumerate(positional, 1):
        packing.add(value, f"argument {number}")
    if named:
        packing.out += cbor.NAMED
    for name, value in named.items():
        packing.add(name, "")
        packing.add(value, f"argument `{name}`")
    return packing.finish()


def unpack(payload: types.Payload) -> tuple[list[Any], dict[str, Any]]:
    """Its values: those in order, and those with names."""
    data, at = payload.cbor, 0
    attached = [
        Handle(it.value) if isinstance(it, types.Attachment_Handle) else it.value
        for it in payload.attachments or ()
    ]
    positional: list[Any] = []
    named: dict[str, Any] = {}
    try:
        while at < len(data) and not data.startswith(cbor.NAMED, at):
            value, at = cbor.decode(data, at, attached)
            positional.append(value)
        at += len(cbor.NAMED)
        while at < len(data):
            name, at = cbor.decode(data, at, attached)
            if name in named:
                raise Mismatch(f"`{name}` is given twice")
            named[name], at = cbor.decode(data, at, attached)
    except Mismatch as mismatch:
        raise mismatch.within(f"argument {len(positional) + len(named) + 1}") from None
    except MemoryError, RecursionError:
        raise
    except Exception:
        raise Mismatch("the values are not well-formed CBOR") from None
    return positional, named


def _start(target: types.Handle, name: str, arguments: types.Payload) -> int:
    call = calls.current.get()
    place = None if call is None else types.Place(call.id, 0)
    try:
        return host.start(target, types.Signature(name, "", None), arguments, _NO_LIMITS, place)
    except Err as refusal:
        raise CallError(refusal.value) from None


def _finish(outcome: inbox.Outcome) -> Any:
    if isinstance(outcome, Ok):
        values, _ = unpack(outcome.value)
        return values[0] if len(values) == 1 else tuple(values) or None
    error = outcome.value
    values, _ = unpack(types.Payload(error.value or b"", None))
    raise CallError(error, *values[:1])


def _give_up(id: int) -> None:
    if inbox.awaited.pop(id, None) is not None:
        host.cancel(id)


async def _call(
    target: types.Handle, name: str, positional: tuple[Any, ...], named: dict[str, Any]
) -> Any:
    future: asyncio.Future[inbox.Outcome] = asyncio.get_running_loop().create_future()

    def settle(outcome: inbox.Outcome) -> None:
        if not future.done() and not future.get_loop().is_closed():
            future.set_result(outcome)

    id = _start(target, name, pack_arguments(positional, named))
    inbox.awaited[id] = settle
    try:
        outcome = await future
    finally:
        _give_up(id)
    return _finish(outcome)


def call_blocking(target: types.Handle, name: str, *positional: Any) -> Any:
    """Calls a method for code that cannot await."""
    outcomes: list[inbox.Outcome] = []
    id = _start(target, name, pack_arguments(positional, {}))
    inbox.awaited[id] = outcomes.append
    try:
        while not outcomes:
            calls.raise_if_cancelled()
            inbox.wait(None)
    finally:
        _give_up(id)
    return _finish(outcomes[0])
