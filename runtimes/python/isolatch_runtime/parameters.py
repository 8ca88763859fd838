"""Describes a function, and fits arguments to the types that its parameters are annotated with."""

import annotationlib
import dataclasses
import inspect
import re
import typing
from collections import abc
from collections.abc import Callable
from types import NoneType
from typing import Any

from .errors import Mismatch, printable

_MODULE_OF_TYPE = re.compile(r"\b(?:[A-Za-z_]\w*\.)+(?=[A-Za-z_])")
_SEQUENCES = (list, tuple, set, frozenset, abc.Sequence, abc.Iterable, abc.Collection)


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    except TypeError, ValueError:
        return inspect.signature(lambda *args, **kwargs: None)


def text_of(function: Callable[..., Any]) -> str:
    """Its parameters and result, such as `(a: int, b: int = 1) -> int`."""
    signature = signature_of(function)
    shown = [it.replace(annotation=_show(it.annotation)) for it in signature.parameters.values()]
    result = _show(signature.return_annotation)
    return str(signature.replace(parameters=shown, return_annotation=result))


def describe(name: str, function: Callable[..., Any]) -> dict[str, Any]:
    """What the host is to know of a function."""
    return {
        "name": name,
        "signature": text_of(function),
        "docs": printable(inspect.getdoc(function) or ""),
        "waits": inspect.iscoroutinefunction(function),
    }


def _show(annotation: Any) -> Any:
    if annotation is inspect.Parameter.empty:
        return annotation
    text = getattr(annotation, "__forward_arg__", annotation)
    text = text if isinstance(text, str) else inspect.formatannotation(annotation)
    return _Shown(_MODULE_OF_TYPE.sub("", text))


def _hints(annotated: Any) -> dict[str, Any]:
    try:
        return typing.get_type_hints(annotated, format=annotationlib.Format.FORWARDREF)
    except Exception:
        return {}  # Python does not require annotations to make sense.


class Parameters:
    """Those of one function whose type is not what a value would arrive as anyway."""

    def __init__(self, function: Callable[..., Any]) -> None:
        hints = _hints(function)
        self.typed = [
            (index if it.kind <= it.POSITIONAL_OR_KEYWORD else None, name, hints[name])
            for index, (name, it) in enumerate(signature_of(function).parameters.items())
            if hints.get(name, Any) not in (Any, int, bool, object, dict)
            and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)
        ]

    def fit(self, positional: list[Any], named: dict[str, Any]) -> None:
        for index, name, hint in self.typed:
            if index is not None and index < len(positional):
                if type(positional[index]) is not hint:
                    positional[index] = _fit_at(f"argument `{name}`", positional[index], hint)
            elif name in named:
                named[name] = _fit_at(f"argument `{name}`", named[name], hint)


def _fit_at(step: str, value: Any, hint: Any) -> Any:
    try:
        return _fit(value, hint)
    except Mismatch as mismatch:
        raise mismatch.within(step) from None


def _fit(value: Any, hint: Any) -> Any:
    """Converts a value where the type says how. Like Python, it checks nothing else."""
    if hint is bytes and isinstance(value, str):
        return value.encode()
    if hint is float and type(value) is int and abs(value) <= 2**53:
        return float(value)
    if type(value) is hint or not isinstance(value, (bytes, list, dict)):
        return value
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin is typing.Union:
        choices = [choice for choice in inner if choice is not NoneType]
        return _fit(value, choices[0]) if len(choices) == 1 else value
    try:
        if isinstance(value, bytes):
            return _fit_bytes(value, origin)
        if isinstance(value, list):
            return _fit_list(value, origin, inner)
        return _fit_map(value, origin, inner)
    except Mismatch:
        raise
    except (TypeError, ValueError) as why:
        raise Mismatch(f"it is no `{_show(hint)}`: {why}") from None


def _fit_bytes(value: bytes, origin: Any) -> Any:
    if origin is str:
        return value.decode()
    return origin(value) if origin in (list, bytearray) else value


def _fit_list(value: list[Any], origin: Any, inner: tuple[Any, ...]) -> Any:
    if origin in (bytes, bytearray):
        return origin(value)
    if origin not in _SEQUENCES:
        return value
    if inner and inner[0] not in (int, float, str) or origin is tuple and len(inner) > 1:
        is_fixed = origin is tuple and len(inner) == len(value) and ... not in inner
        hints = inner if is_fixed else inner[:1] * len(value)
        value = [_fit_at(f"[{at}]", item, hints[at]) for at, item in enumerate(value)]
    return origin(value) if origin in (tuple, set, frozenset) else value


def _fit_map(value: dict[Any, Any], origin: Any, inner: tuple[Any, ...]) -> Any:
    if isinstance(origin, type) and dataclasses.is_dataclass(origin):
        hints = _hints(origin)
        derived = {field.name for field in dataclasses.fields(origin) if not field.init}
        given = {key: item for key, item in value.items() if key not in derived}
        return origin(**{key: _fit_at(f".{key}", it, hints.get(key)) for key, it in given.items()})
    if origin in (dict, abc.Mapping) and len(inner) == 2:
        return {key: _fit_at(f"[{key!r}]", item, inner[1]) for key, item in value.items()}
    return value
