"""Stops a cancelled call that computes without ever waiting, so that its worker can live on.

About once a millisecond, until such a call is answered, the host sets the bits that `flags` names.
To CPython that is a signal, which it notices between instructions and within a regular expression.
"""

import asyncio
import os
import signal
import sys
from types import CodeType, FrameType

from . import calls, inbox
from .errors import Interrupted, is_users

SIGNAL = signal.SIGUSR1
# A call that has caught the first exception and still runs after so many interrupts gets another
# on each of its lines, which no `except` can outlast.
PATIENCE = 10

# An exception in the middle of these would leave them broken.
_PROTECTED = (os.path.dirname(__file__), os.path.dirname(asyncio.__file__))
_ENCODER = os.path.join(os.path.dirname(__file__), "cbor.py")
_TOOL = 4
_LINES = sys.monitoring.events.LINE | sys.monitoring.events.JUMP

_is_due = False


def flags() -> list[tuple[int, int]]:
    """The address of each byte that a signal's C handler would change, and the bits it would set.

    The offsets are those of the pinned interpreter, from its `_PyRuntime`.
    """
    runtime = id(0) - 9232
    tripped, any_tripped, eval_breaker = 1044 + 8 * SIGNAL, 1572, 165884
    return [(runtime + tripped, 1), (runtime + any_tripped, 1), (runtime + eval_breaker, 2)]


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _is_due
    if _may_raise(frame):
        _interrupt()
    else:
        _is_due = True
        sys.monitoring.set_events(_TOOL, _LINES)


def _may_raise(frame: FrameType | None) -> bool:
    while frame is not None:
        file = frame.f_code.co_filename
        if is_users(file) or file == _ENCODER and frame.f_code.co_name == "encode":
            return True
        if file.startswith(_PROTECTED):
            return False
        frame = frame.f_back
    return False


def _interrupt() -> None:
    inbox.receive()
    running = calls.current.get()
    for call in [call for call in calls.serving.values() if call.is_cancelled]:
        call.interrupts += 1
        # It waits behind other code, which is not to blame.
        if call is not running and call.interrupts >= PATIENCE:
            calls.abandon(call)
    if running is None or not running.is_cancelled:
        return
    if running.interrupts >= PATIENCE:
        sys.monitoring.set_events(_TOOL, _LINES)
    if not 1 < running.interrupts < PATIENCE:
        raise Interrupted


def _on_line(code: CodeType, *position: int) -> object:
    global _is_due
    if not is_users(code.co_filename):
        return sys.monitoring.DISABLE
    call = calls.current.get()
    if call is not None and call.is_cancelled and call.interrupts >= PATIENCE:
        raise Interrupted
    sys.monitoring.set_events(_TOOL, 0)
    if _is_due:
        _is_due = False
        _interrupt()
    return None


def install() -> None:
    signal.signal(SIGNAL, _on_signal)
    sys.monitoring.use_tool_id(_TOOL, "isolatch")
    for event in (sys.monitoring.events.LINE, sys.monitoring.events.JUMP):
        sys.monitoring.register_callback(_TOOL, event, _on_line)
