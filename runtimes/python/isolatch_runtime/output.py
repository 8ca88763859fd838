"""What a script writes. It prints to the guest's output, unless a call has its own."""

import builtins
import io
import os
import sys
from collections.abc import Buffer
from contextlib import suppress
from typing import IO, Any
from weakref import WeakValueDictionary

from . import calls, handles


class Stream(io.RawIOBase):
    def __init__(self, descriptor: int, name: str) -> None:
        self.descriptor = descriptor
        self.name = name

    def fileno(self) -> int:
        return self.descriptor

    def isatty(self) -> bool:
        return os.isatty(self.descriptor)

    def writable(self) -> bool:
        return True

    def write(self, buffer: Buffer) -> int:
        data, call = bytes(buffer), calls.current.get()
        if call is None or call.output is None or call.id not in calls.serving:
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(self.descriptor, rest) :]
        elif not call.is_cancelled:
            handles.call_blocking(call.output, "write", data.decode(errors="replace"))
        return len(data)


def _text(descriptor: int, name: str) -> io.TextIOWrapper:
    stream = Stream(descriptor, name)
    return io.TextIOWrapper(stream, "utf-8", "backslashreplace", line_buffering=True)


_OWN = _text(1, "<stdout>"), _text(2, "<stderr>")
_real_open = open
# The files that are open for writing.
_written: WeakValueDictionary[int, IO[Any]] = WeakValueDictionary()


def flush() -> None:
    """Sends on all that is buffered. The instance may never run again, and Python does not exit."""
    current = (sys.stdout, sys.stderr)
    for stream in _OWN if current == _OWN else current + _OWN:
        try:
            stream.flush()
        except AttributeError, OSError, ValueError:
            pass  # The script has closed or replaced it, or its reader has gone.
    for file in list(_written.values()) if _written else ():
        with suppress(ValueError):  # It has been closed.
            file.flush()


def _open(*positional: Any, **named: Any) -> Any:
    file = _real_open(*positional, **named)
    if file.writable():
        _written[id(file)] = file
    return file


def install() -> None:
    builtins.open = io.open = _open
    sys.stdout, sys.stderr = _OWN
    vars(sys).update(__stdout__=sys.stdout, __stderr__=sys.stderr)
