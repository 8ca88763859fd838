"""An object's fields as plain values that can be saved, and back.

What is plain stays as it is. Any other value becomes a map with a key that starts with `$`. Each
list, dict, set and object has a number, by the order in which they are met, so that one which is
met again is the same again.
"""

import contextlib
import copyreg
import importlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, NoneType
from typing import Any

from .errors import Mismatch
from .handles import Handle

_PLAIN = (NoneType, bool, int, float, str, bytes, Handle)
_NEW = copyreg.__newobj__  # type: ignore[attr-defined]
_MAX_DEPTH = 150
_DELETED = "$deleted"

# The name of the script's module. It is not saved, since its file can be renamed.
main_module = ""


def names(target: object) -> list[str]:
    """Those of its fields."""
    return list(_fields_of(target, _reduce(target)) or ())


def flatten(target: object, initial: list[str]) -> Any:
    """`initial` has the fields that its constructor sets, which come back unless it says not to."""
    fields = _fields_of(target, _reduce(target))
    if fields is None and not hasattr(target, "__setstate__"):
        raise Mismatch("its data is not in fields, so it cannot be saved")
    try:
        tree = _Flattening(target).value(target.__getstate__() if fields is None else fields, 0)
    except Mismatch as mismatch:
        raise mismatch.within("the state") from None
    if fields is not None and (deleted := [name for name in initial if name not in fields]):
        tree[_DELETED] = deleted
    return tree


def unflatten(tree: Any, target: object) -> Any:
    """Gives what `fill` takes. References to the whole become references to `target`."""
    for name in tree.pop(_DELETED, ()) if type(tree) is dict else ():
        with contextlib.suppress(AttributeError):
            object.__delattr__(target, name)
    return _Unflattening(target).value(tree)


def fill(target: Any, state: Any) -> None:
    if hasattr(target, "__setstate__"):
        if state is not None:
            target.__setstate__(state)
        return
    for name, value in _merged(state).items():
        object.__setattr__(target, name, value)


def _merged(state: Any) -> dict[str, Any]:
    """The usual state is that of a `__dict__`, or a pair with that of `__slots__` too."""
    parts = state if isinstance(state, tuple) else (state,)
    return {name: it for part in parts for name, it in (part or {}).items()}


def _reduce(value: Any) -> Any:
    try:
        return copyreg.dispatch_table.get(type(value), lambda it: it.__reduce_ex__(2))(value)
    except TypeError:
        raise Mismatch(f"a value of type `{type(value).__qualname__}` cannot be saved") from None


def _fields_of(value: object, reduced: Any) -> dict[str, Any] | None:
    """`None` unless they are all that there is to it."""
    if isinstance(reduced, str) or hasattr(value, "__setstate__"):
        return None
    make, arguments, state, items, pairs = (reduced + (None,) * 3)[:5]
    if make is not _NEW or len(arguments) > 1 or items is not None or pairs is not None:
        return None
    return _merged(state)


def _name_of(value: Any, name: str) -> str:
    module = getattr(value, "__module__", None) or "builtins"
    if module.partition(".")[0] == main_module:
        module = module.removeprefix(main_module)
    full = f"{module}:{name}".removeprefix(":")
    try:
        found = _named(full)
    except Exception:
        found = None
    if found != value and not _are_alike(found, value):
        raise Mismatch(f"`{name}` cannot be saved, since it cannot be found by that name")
    return full


def _are_alike(*functions: Any) -> bool:
    if not all(isinstance(it, FunctionType) for it in functions):
        return False
    first, second = ((it.__code__, it.__defaults__, it.__kwdefaults__) for it in functions)
    return first == second


def _named(full: str) -> Any:
    module, _, name = full.rpartition(":")
    module = main_module + module if module[:1] in ("", ".") else module
    found: Any = sys.modules.get(module) or importlib.import_module(module)
    outer, is_local, _ = name.partition(".<locals>.")
    for part in outer.split("."):
        found = getattr(found, part)
    if not is_local:
        return found
    # Such as the `lambda` of a `defaultdict`, if it is the only one there and has no closure.
    (code,) = (it for it in _codes_in(found.__code__) if it.co_qualname == name)
    return FunctionType(code, found.__globals__)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield inner
            yield from _codes_in(inner)


class _Flattening:
    def __init__(self, whole: object) -> None:
        # The values are held too, so that no other gets one's id.
        self.met: dict[int, tuple[int, object]] = {id(whole): (0, whole)}
        # The ids of those whose constructor's arguments are being taken apart.
        self.unmade: set[int] = set()

    def value(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if depth > _MAX_DEPTH:
            raise Mismatch("it nests too deeply to be saved")
        if kind is tuple:
            return {"$tuple": self.items(value, depth)}
        if isinstance(value, type) or kind is FunctionType:
            return {"$name": _name_of(value, value.__qualname__)}
        if id(value) in self.unmade:
            raise Mismatch(f"a `{kind.__qualname__}` that is made from itself cannot be saved")
        if id(value) in self.met:
            return {"$same": self.met[id(value)][0]}
        self.met[id(value)] = (len(self.met), value)
        if kind is list:
            return self.items(value, depth)
        if kind is set:
            return {"$set": self.items(value, depth)}
        if kind is not dict:
            return self.other(value, depth)
        if all(type(key) is int or type(key) is str and key[:1] != "$" for key in value):
            return self.fields(value, depth)
        return {"$dict": [self.items(pair, depth) for pair in value.items()]}

    def items(self, items: Any, depth: int) -> list[Any]:
        return [it if type(it) in _PLAIN else self.value(it, depth + 1) for it in items]

    def fields(self, fields: dict[Any, Any], depth: int) -> dict[Any, Any]:
        flat = {}
        for name, value in fields.items():
            try:
                flat[name] = self.value(value, depth + 1)
            except Mismatch as mismatch:
                raise mismatch.within(f".{name}") from None
        return flat

    def other(self, value: Any, depth: int) -> Any:
        """It is taken apart as `pickle` would."""
        reduced = _reduce(value)
        if isinstance(reduced, str):
            return {"$global": _name_of(value, reduced)}
        fields = _fields_of(value, reduced)
        if fields is not None and not any(name[:1] == "$" for name in fields):
            name = _name_of(type(value), type(value).__qualname__)
            return {"$class": name, **self.fields(fields, depth)}
        make, arguments, state, items, pairs = (reduced + (None,) * 3)[:5]
        self.unmade.add(id(value))
        made = self.parts({"$make": make, "arguments": list(arguments)}, depth)
        self.unmade.remove(id(value))
        pairs = [list(it) for it in pairs or ()]
        return made | self.parts(
            {"state": state, "items": list(items or ()), "pairs": pairs}, depth
        )

    def parts(self, parts: dict[str, Any], depth: int) -> dict[str, Any]:
        return self.fields(
            {name: it for name, it in parts.items() if it is not None and it != []}, depth
        )


class _Unflattening:
    def __init__(self, whole: object) -> None:
        self.met: list[Any] = [whole]

    def meet(self, value: Any) -> Any:
        self.met.append(value)
        return value

    def value(self, tree: Any) -> Any:
        if type(tree) is list:
            items = self.meet([])
            items.extend(map(self.value, tree))
            return items
        if type(tree) is not dict:
            return tree
        match next(iter(tree), None):
            case "$tuple":
                return tuple(map(self.value, tree["$tuple"]))
            case "$name":
                return _named(tree["$name"])
            case "$global":
                return self.meet(_named(tree["$global"]))
            case "$same":
                return self.met[tree["$same"]]
            case "$set":
                members = self.meet(set())
                members.update(map(self.value, tree["$set"]))
                return members
            case "$class":
                kind = _named(tree.pop("$class"))
                target = self.meet(kind.__new__(kind))
                fill(target, {name: self.value(it) for name, it in tree.items()})
                return target
            case "$make":
                return self.made(tree)
            case first:
                pairs = self.meet({})
                for key, item in tree["$dict"] if first == "$dict" else tree.items():
                    key = self.value(key)
                    pairs[key] = self.value(item)
                return pairs

    def made(self, tree: dict[str, Any]) -> Any:
        number = len(self.met)
        self.met.append(None)
        make = self.value(tree["$make"])
        target = self.met[number] = make(*self.part(tree, "arguments"))
        if "state" in tree:
            fill(target, self.value(tree["state"]))
        for item in self.part(tree, "items"):
            target.append(item)
        for key, item in self.part(tree, "pairs"):
            target[key] = item
        return target

    def part(self, tree: dict[str, Any], name: str) -> Any:
        return self.value(tree[name]) if name in tree else ()
