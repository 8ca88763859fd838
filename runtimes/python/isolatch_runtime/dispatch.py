"""Serves what the host enters the isolate with, and all that arrives until nothing is left."""

import contextlib
import contextvars
import random
from collections.abc import Awaitable, Callable
from types import CoroutineType
from typing import Any

from componentize_py_types import Ok
from wit_world.imports import host, types

from . import (
    calls,
    cbor,
    durable,
    errors,
    handles,
    inbox,
    loop,
    memory,
    output,
    parameters,
    script,
    snippets,
)
from .calls import Call
from .errors import Mismatch, Refusal


class _Function:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.parameters = parameters.Parameters(function)


def _load(source: script.Script) -> dict[str, Any]:
    global _is_seeded
    functions, description = script.load(source)
    _functions.extend(it if isinstance(it, durable.Method) else _Function(it) for it in functions)
    _is_seeded = False
    memory.settle()
    return description


# The script's own come after these two.
_functions: list[_Function | durable.Method] = [_Function(_load), _Function(script.run)]
_methods: dict[Any, parameters.Parameters] = {}
# False in the snapshot, whose instances would otherwise all draw the same numbers.
_is_seeded = False
# A script that has taken all of the memory leaves this much with which to report that.
_reserve: list[bytes] = []


def _reserve_memory() -> None:
    with contextlib.suppress(MemoryError):
        _reserve.append(bytes(2 << 20))


def run(entry: types.Entry) -> types.Payload | None:
    global _is_seeded
    if not _reserve:
        _reserve_memory()
    if not _is_seeded:
        _is_seeded = True
        random.seed(int.from_bytes(random._urandom(16)))  # type: ignore[attr-defined]
    result = None
    if isinstance(entry, types.Entry_Inbox):
        inbox.receive()
    else:
        call = calls.serving[entry.value.id] = Call(entry.value.id)
        result = _begin(call, entry.value)
        if result is not None and _has_work():
            host.reply(call.id, Ok(result))
        elif result is not None:
            return result
    _serve()
    return None


def _has_work() -> bool:
    return bool(inbox.waiting or inbox.awaited) or loop.main().has_work()


def _serve() -> None:
    while _has_work():
        if not inbox.waiting:
            try:
                loop.main().step()
            except SystemExit, KeyboardInterrupt:
                pass  # It has ended its task, like any exception.
            continue
        call, request = inbox.waiting.popleft()
        if call.is_cancelled:
            calls.confirm_stopped(call)
        elif (result := _begin(call, request)) is not None:
            host.reply(call.id, Ok(result))
    # Through an object, a later call could still wake these.
    for call in [] if inbox.objects else list(calls.serving.values()):
        calls.fail(call, errors.plain("stalled", "it awaits something that can never happen"))


def _begin(call: Call, request: types.FunctionCall | types.MethodCall) -> types.Payload | None:
    """Gives the result if there is one at once. Any other outcome is sent as a reply.

    No event loop is running here, so a function that is not async can run one of its own.
    """
    calls.current.set(call)
    try:
        value = _apply(call, request)
        if type(value) is not CoroutineType:
            return _result(call, value)
        context = contextvars.copy_context()
        call.task = loop.main().create_task(_complete(call, value), context=context)
    except BaseException as exception:
        _fail(call, exception)
    finally:
        calls.current.set(None)
    return None


async def _complete(call: Call, work: Awaitable[Any]) -> None:
    try:
        result = _result(call, await work)
    except BaseException as exception:
        _fail(call, exception)
    else:
        host.reply(call.id, Ok(result))


def _result(call: Call, value: Any) -> types.Payload:
    output.flush()
    changes = [durable.changes()] if call.is_durable else []
    result = handles.pack_result(value, *changes)
    calls.serving.pop(call.id, None)
    return result


def _fail(call: Call, exception: BaseException) -> None:
    if isinstance(exception, MemoryError):
        _reserve.clear()
    if call.is_cancelled:
        return calls.confirm_stopped(call)
    try:
        output.flush()
    except BaseException:
        pass  # The first failure is the one to report.
    error = errors.from_exception(exception)
    if error.kind == "app" and not isinstance(exception, errors.CallError):
        value, name = bytearray(), type(exception).__name__
        cbor.encode({"type": name, "message": errors.message_of(exception)}, value, id)
        error.value = bytes(value)
    calls.fail(call, error)


def _apply(call: Call, request: types.FunctionCall | types.MethodCall) -> Any:
    positional, named = handles.unpack(request.arguments)
    if isinstance(request, types.MethodCall):
        function, typed = _method(inbox.objects[request.object], request.method)
    elif isinstance(found := _functions[request.function], _Function):
        function, typed = found.function, found.parameters
    else:
        call.is_durable = True
        target = durable.enter(found, positional.pop(0))
        if found.name == durable.ALARM:
            return durable.take_alarm()()
        function, typed = _method(target, found.name)
    typed.fit(positional, named)
    try:
        return function(*positional, **named)
    except TypeError:
        signature = parameters.signature_of(function)
        try:
            signature.bind(*positional, **named)
        except TypeError as why:
            raise Mismatch(f"{why}; it takes {parameters.text_of(function)}") from None
        raise


def _method(target: object, name: str) -> tuple[Callable[..., Any], parameters.Parameters]:
    if name == "$methods":
        return (lambda: _signatures(target)), parameters.Parameters(lambda: None)
    unbound = None if name.startswith("_") else getattr(type(target), name, None)
    if not callable(unbound):
        known = ", ".join(f"`{known}`" for known in handles.methods(type(target))) or "none"
        raise Refusal("not-found", f"there is no method `{name:.200}`; the object has {known}")
    method = getattr(target, name)
    key = getattr(method, "__code__", None) or (type(target), name)
    if key not in _methods:
        _methods[key] = parameters.Parameters(method)
    return method, _methods[key]


def _signatures(target: object) -> list[dict[str, Any]]:
    return [
        {"name": name, "text": parameters.text_of(getattr(target, name)), "identity": None}
        for name in handles.methods(type(target))
    ]


def rehearse() -> None:
    """Runs the usual calls, at build time. CPython rewrites code as that gets hot, which it would
    otherwise do anew in each instance.
    """
    global _is_seeded
    _functions.append(_Function(snippets.eval))
    inbox.objects[0] = snippets.Session()
    code, inputs = "a = [b]\na", {"b": [1, -1000, 0.5, "text", None, {"key": True}]}
    arguments = handles.pack_arguments((code, inputs, None, True), {})
    listening = types.Listening(0, 0)
    for _ in range(100):
        _is_seeded = False
        run(types.Entry_Call(types.FunctionCall(1, len(_functions) - 1, arguments, listening)))
        run(types.Entry_Invoke(types.MethodCall(1, 0, "eval", None, arguments, listening)))
    del _functions[-1], inbox.objects[0]
    _is_seeded = False
