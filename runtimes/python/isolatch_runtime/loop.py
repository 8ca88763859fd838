"""An asyncio event loop, and a `time.sleep`, that wait on the inbox. Neither needs a socket."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextvars import Context
from typing import Any

from . import calls, inbox


class Loop(asyncio.BaseEventLoop):
    # What this uses of its base's private parts. The interpreter's version is pinned.
    _ready: deque[asyncio.Handle]
    _scheduled: list[asyncio.TimerHandle]
    _run_once: Callable[[], None]
    _run_forever_setup: Callable[[], None]
    _run_forever_cleanup: Callable[[], None]

    def __init__(self) -> None:
        super().__init__()
        self._selector = self

    def select(self, timeout: float | None) -> None:
        inbox.wait(timeout)
        # This ends an `asyncio.run` within a call that is not async itself.
        calls.raise_if_cancelled()

    def _process_events(self, events: None) -> None:
        pass

    def _write_to_self(self) -> None:
        pass

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.Handle:
        handle = super().call_soon(callback, *args, context=context)
        call = None if context is None else context.get(calls.current)
        if call is not None and call.is_abandoned:
            handle.cancel()
        return handle

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, function: Callable[..., Any], *args: Any
    ) -> asyncio.Future[Any]:
        """There are no threads, so the function runs here and now."""
        future = self.create_future()
        try:
            future.set_result(function(*args))
        except Exception as exception:
            future.set_exception(exception)
        return future

    def has_work(self) -> bool:
        timers = self._scheduled
        return bool(self._ready or timers and not all(timer.cancelled() for timer in timers))

    def step(self) -> None:
        """Waits for something to do, and does that."""
        self._run_forever_setup()
        try:
            self._run_once()
        finally:
            self._run_forever_cleanup()


_main = Loop()


def main() -> Loop:
    """The loop of all async calls. A script may have closed the last."""
    global _main
    if _main.is_closed():
        _main = Loop()
    return _main


def sleep(seconds: float) -> None:
    if not seconds >= 0:
        raise ValueError("sleep length must be non-negative")
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        inbox.wait(left)
        calls.raise_if_cancelled()


def install() -> None:
    policy: Any = asyncio.events._get_event_loop_policy()
    policy._loop_factory = Loop
    asyncio.set_event_loop(_main)
    time.sleep = sleep  # type: ignore[assignment]
