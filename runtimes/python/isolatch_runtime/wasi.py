"""Mends what CPython's standard library gets wrong on WASI, or in a snapshot."""

import functools
import os
import threading
import time
from types import ModuleType
from typing import Any

from .errors import Refusal


def install() -> None:
    # WASI has no clock for this. CPython's would count from a time on the machine that built it.
    time.process_time, time.process_time_ns = time.monotonic, time.monotonic_ns
    threading.Condition.wait = _wait_in_vain  # type: ignore[method-assign]


def _wait_in_vain(self: object, timeout: float | None = None) -> bool:
    """No other thread could end the wait, which would be a trap."""
    if timeout is None:
        raise Refusal("stalled", "it waits for another thread, and there are none")
    time.sleep(max(timeout, 0))
    return False


def adapt_sqlite(module: ModuleType) -> None:
    """SQLite finds no seed for its generator, and so would always draw the same numbers."""
    real = module.connect

    @functools.wraps(real)
    def connect(*positional: Any, **named: Any) -> Any:
        connection = real(*positional, **named)
        connection.create_function("random", 0, lambda: int.from_bytes(os.urandom(8), signed=True))
        connection.create_function("randomblob", 1, lambda size: os.urandom(max(int(size or 0), 1)))
        return connection

    vars(module)["connect"] = connect
