"""A script's classes as durable workers. The WIT contract says what passes for each call."""

import enum
import inspect
import math
from collections.abc import Callable, Iterator
from datetime import datetime
from types import FunctionType, MethodType
from typing import Any

from wit_world.imports import host

from . import cbor, errors, handles, parameters, state
from .errors import Refusal

ALARM = "$alarm"
_PREFIX = "$durable "


class Method:
    """One of a class's, as a function of the guest's."""

    def __init__(self, kind: type, name: str) -> None:
        self.kind = kind
        self.name = name


class _Worker:
    """The durable worker that this instance is."""

    target: Any
    # The fields that it has when it is new.
    initial: list[str]
    # As this instance encodes it. Another may put a set in another order.
    saved: dict[str, Any]

    def __init__(self, kind: type, key: str) -> None:
        self.kind = kind
        self.key = key
        self.version: int = getattr(kind, "_state_version", 1)
        # In milliseconds since 1970.
        self.alarm: int | None = None


_worker: _Worker | None = None
# The names under which the script offers its classes.
_names: dict[type, str] = {}


def offer(classes: dict[str, type]) -> Iterator[tuple[Method, dict[str, Any]]]:
    """Gives the methods of those that can be durable, and what the host is to know of each."""
    for name, kind in classes.items():
        own = [
            it
            for it in handles.methods(kind)
            if _is_written(inspect.getattr_static(kind, it, None))
        ]
        if not own or issubclass(kind, (enum.Enum, BaseException)):
            continue
        _names.setdefault(kind, name)
        for method in [*own, ALARM]:
            function: Callable[..., Any] = getattr(kind, method, lambda: None)
            if isinstance(inspect.getattr_static(kind, method, None), FunctionType):
                function = MethodType(function, kind)
            listed = parameters.describe(f"{_PREFIX}{name}.{method}", function)
            yield Method(kind, method), listed


def _is_written(member: Any) -> bool:
    """Whether it is a method in Python, and not a nested class or a built-in type's."""
    return isinstance(member, (FunctionType, staticmethod, classmethod)) or hasattr(
        member, "__wrapped__"
    )


def enter(method: Method, wake: dict[str, Any] | None) -> Any:
    """Gives the object whose method is to be called."""
    global _worker
    if wake is not None:
        _worker = _Worker(method.kind, wake["key"])
        _wake(_worker, wake["saved"])
    return _current().target


def take_alarm() -> Callable[[], Any]:
    """Clears the alarm, and gives the method that is to run for it."""
    worker = _current()
    worker.alarm = None
    if not hasattr(worker.kind, "_alarm"):
        raise Refusal("not-found", "an alarm is due, but the class has no method `_alarm`")
    return worker.target._alarm  # type: ignore[no-any-return]


def _wake(worker: _Worker, saved: dict[str, Any] | None) -> None:
    kind = worker.kind
    try:
        parameters.signature_of(kind).bind()
    except TypeError as why:
        raise Refusal(
            "mismatch", f"a durable `{kind.__name__}` is made without arguments: {why}"
        ) from None
    worker.target = kind()
    _adopt_containers(worker.target)
    worker.initial = state.names(worker.target)
    if saved is not None:
        worker.alarm = saved["alarm"]
        state.fill(worker.target, _read(worker, saved))
    worker.saved = _encode(worker)
    # An alarm that a new worker sets is a change.
    worker.saved["alarm"] = saved and saved["alarm"]


def _adopt_containers(target: object) -> None:
    """Makes a field of each class variable such as `items = []`, which is there to be filled."""
    for kind in type(target).__mro__ if hasattr(target, "__dict__") else ():
        for name, value in vars(kind).items():
            if isinstance(value, (list, dict, set)) and not value and not name.endswith("__"):
                if inspect.getattr_static(target, name) is value:
                    vars(target)[name] = value


def _read(worker: _Worker, saved: dict[str, Any]) -> Any:
    found, migrate = saved["version"], getattr(worker.target, "_migrate", None)
    if found > worker.version or found < worker.version and migrate is None:
        why = f"the saved state has version {found}, and this code has {worker.version}"
        raise Refusal("mismatch", why)
    try:
        tree, _ = cbor.decode(saved["state"], 0, saved["handles"])
        fields = state.unflatten(tree, worker.target)
        if not isinstance(fields, dict) and not hasattr(worker.target, "__setstate__"):
            raise TypeError("it has no fields")
    except MemoryError:
        raise
    except Exception as why:
        raise Refusal(
            "mismatch", f"the saved state cannot be read: {errors.message_of(why)}"
        ) from None
    if migrate is None or found == worker.version:
        return fields
    migrated = migrate(fields, found)
    if migrated is None:
        raise Refusal("mismatch", "`_migrate` must return the fields")
    return migrated


def _encode(worker: _Worker) -> dict[str, Any]:
    out = bytearray()
    held: list[handles.Handle] = []

    def attach(handle: handles.Handle) -> int:
        held.append(handle)
        return len(held) - 1

    cbor.encode(state.flatten(worker.target, worker.initial), out, attach)
    return {"version": worker.version, "state": bytes(out), "handles": held, "alarm": worker.alarm}


def changes() -> dict[str, Any] | None:
    """What is to be saved, unless that is what it was."""
    worker = _current()
    before, worker.saved = worker.saved, _encode(worker)
    return None if worker.saved == before else worker.saved


def _current() -> _Worker:
    if _worker is None:
        raise Refusal("invalid", "only a durable worker has an alarm")
    return _worker


def durable(kind: type | str, key: str, guest: handles.Handle | None = None) -> handles.Handle:
    """A handle to the durable worker of a class and a key, of this guest's or of another's."""
    name = kind if isinstance(kind, str) else _names.get(kind, kind.__name__)
    if not isinstance(key, str):
        raise TypeError(f"a key is text, not `{type(key).__name__}`")
    owner = host.own_guest() if guest is None else guest._resource
    return handles.Handle(host.durable(owner, name, key))


def key() -> str | None:
    """The key of this durable worker, or `None` if the code does not run in one."""
    return None if _worker is None else _worker.key


def alarm() -> float | None:
    """The time that this worker's alarm is set for, in seconds since 1970."""
    return None if _worker is None or _worker.alarm is None else _worker.alarm / 1000


def set_alarm(time: float | datetime) -> None:
    """Has this worker's method `_alarm` run at a time, such as `time.time() + 60`."""
    worker = _current()
    if not hasattr(worker.kind, "_alarm"):
        raise Refusal("invalid", "a class that sets an alarm must have a method `_alarm`")
    seconds = time.timestamp() if isinstance(time, datetime) else time
    worker.alarm = math.ceil(min(max(seconds, 0), 2**48) * 1000)


def clear_alarm() -> None:
    """Clears this worker's alarm, if it has one."""
    _current().alarm = None
