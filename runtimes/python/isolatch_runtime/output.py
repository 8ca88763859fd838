"""`sys.stdout` and `sys.stderr`, which go to the guest's output unless a call has its own."""

import io
import os
import sys
from collections.abc import Buffer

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


_stdout, _stderr = _text(1, "<stdout>"), _text(2, "<stderr>")


def flush() -> None:
    """Sends on a line that has not been ended."""
    for stream in (_stdout, _stderr):
        try:
            stream.flush()
        except OSError, ValueError:
            pass  # The script has closed it, or its reader has gone.


def install() -> None:
    sys.stdout, sys.stderr = _stdout, _stderr
    vars(sys).update(__stdout__=_stdout, __stderr__=_stderr)
