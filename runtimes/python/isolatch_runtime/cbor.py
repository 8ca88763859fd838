"""Python values as CBOR, and back."""

import dataclasses
from collections.abc import Callable, Mapping
from struct import pack, unpack_from
from typing import Any

from .errors import Mismatch

ATTACHMENT = 0x69736F6C
# Among arguments, this simple value says that the rest are pairs of a name and a value.
NAMED = b"\xf8\x6e"
# Far above any `limits.nesting` in use, and within Python's own limit on recursion.
MAX_DEPTH = 400

UNSIGNED, NEGATIVE, BYTES, TEXT, LIST, MAP, TAG, SIMPLE = range(0, 256, 32)
_BREAK = 0xFF
_CONSTANTS = {0xF4: False, 0xF5: True, 0xF6: None, 0xF7: None}
_FLOATS = {0xF9: (">e", 2), 0xFA: (">f", 4), 0xFB: (">d", 8)}


def head(major: int, number: int) -> bytes:
    if number < 24:
        return (major | number).to_bytes()
    if number < 1 << 8:
        return pack(">BB", major | 24, number)
    if number < 1 << 16:
        return pack(">BH", major | 25, number)
    if number < 1 << 32:
        return pack(">BI", major | 26, number)
    return pack(">BQ", major | 27, number)


def encode(value: Any, out: bytearray, attach: Callable[[Any], int], depth: int = 0) -> None:
    """Appends a value. `attach` gives the index of an attachment for what is not plain data."""
    if value is None:
        out.append(0xF6)
    elif isinstance(value, int):
        out += _integer(value)
    elif isinstance(value, str):
        try:
            text = value.encode()
        except UnicodeEncodeError:
            raise Mismatch("text with half of a surrogate pair cannot cross") from None
        out += head(TEXT, len(text))
        out += text
    elif isinstance(value, float):
        out += pack(">Bd", 0xFB, value)
    elif depth > MAX_DEPTH:
        raise Mismatch("it holds itself, or nests too deeply")
    elif isinstance(value, (list, tuple)):
        out += head(LIST, len(value))
        for index, item in enumerate(value):
            try:
                encode(item, out, attach, depth + 1)
            except Mismatch as mismatch:
                raise mismatch.within(f"[{index}]") from None
    elif isinstance(value, (bytes, bytearray, memoryview)):
        data = bytes(value)
        out += head(BYTES, len(data))
        out += data
    elif isinstance(value, (dict, Mapping)):
        _encode_map(value, "[{!r}]", out, attach, depth)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        _encode_map(fields, ".{}", out, attach, depth)
    else:
        out += head(TAG, ATTACHMENT) + head(UNSIGNED, attach(value))


def _integer(value: int) -> bytes:
    if value is True or value is False:
        return b"\xf5" if value else b"\xf4"
    major, number = (UNSIGNED, value) if value >= 0 else (NEGATIVE, ~value)
    if number < 1 << 64:
        return head(major, number)
    digits = number.to_bytes((number.bit_length() + 7) // 8)
    return head(TAG, 2 if value >= 0 else 3) + head(BYTES, len(digits)) + digits


def _encode_map(
    pairs: Mapping[Any, Any], step: str, out: bytearray, attach: Callable[[Any], int], depth: int
) -> None:
    out += head(MAP, len(pairs))
    for key, item in pairs.items():
        try:
            encode(key, out, attach, depth + 1)
            encode(item, out, attach, depth + 1)
        except Mismatch as mismatch:
            raise mismatch.within(step.format(key)) from None


def decode(data: bytes, at: int, attached: list[Any]) -> tuple[Any, int]:
    """Gives the value that starts at `at`, and where it ends."""
    first = data[at]
    at += 1
    if first < 24:
        return first, at
    major, number = first & 0xE0, first & 0x1F
    if major == SIMPLE:
        if first in _CONSTANTS:
            return _CONSTANTS[first], at
        if first not in _FLOATS:
            raise Mismatch("it is no value that Python has")
        layout, size = _FLOATS[first]
        return unpack_from(layout, data, at)[0], at + size
    if number == 31:
        return _decode_until_break(major, data, at, attached)
    if number >= 24:
        end = at + (1 << (number - 24))
        number, at = int.from_bytes(data[at:end]), end
    if major == TEXT or major == BYTES:
        if at + number > len(data):
            raise IndexError
        chunk = data[at : at + number]
        return (chunk.decode() if major == TEXT else chunk), at + number
    if major == UNSIGNED:
        return number, at
    if major == NEGATIVE:
        return ~number, at
    if major == TAG:
        inner, at = decode(data, at, attached)
        return _tagged(number, inner, attached), at
    items = []
    for _ in range(number if major == LIST else 2 * number):
        item, at = decode(data, at, attached)
        items.append(item)
    return (items if major == LIST else _paired(items)), at


def _decode_until_break(major: int, data: bytes, at: int, attached: list[Any]) -> tuple[Any, int]:
    items = []
    while data[at] != _BREAK:
        item, at = decode(data, at, attached)
        items.append(item)
    if major == LIST:
        return items, at + 1
    if major == MAP:
        return _paired(items), at + 1
    return ("".join(items) if major == TEXT else b"".join(items)), at + 1


def _tagged(tag: int, inner: Any, attached: list[Any]) -> Any:
    if tag == ATTACHMENT:
        return attached[inner]
    if tag == 2 or tag == 3:
        number = int.from_bytes(inner)
        return number if tag == 2 else ~number
    return inner


def _paired(items: list[Any]) -> dict[Any, Any]:
    pairs = {}
    for index in range(0, len(items), 2):
        key = items[index]
        pairs[key if type(key) is str else _hashable(key)] = items[index + 1]
    return pairs


def _hashable(key: Any) -> Any:
    if isinstance(key, dict):
        raise Mismatch(f"a map cannot be the key of a dict, as {key!r:.100} is")
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
