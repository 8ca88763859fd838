"""Waits for the host's messages, and passes each to whoever it concerns."""

from collections import deque
from collections.abc import Callable
from typing import Any

from componentize_py_types import Result
from wit_world.imports import host, monotonic_clock, poll, types

from . import calls

type Outcome = Result[types.Payload, types.Error]

MAX_WAIT = 2**63

# Calls that have arrived and not begun.
waiting: deque[tuple[calls.Call, types.FunctionCall | types.MethodCall]] = deque()
# What takes the outcome of each call that this isolate has made.
awaited: dict[int, Callable[[Outcome], None]] = {}
# The script's objects to which there are handles.
objects: dict[int, Any] = {}


def wait(seconds: float | None) -> None:
    """Returns once there have been messages, or the time is up."""
    if seconds is None:
        with host.inbox() as inbox:
            inbox.block()
    elif seconds > 0:
        nanoseconds = int(min(seconds * 1e9, MAX_WAIT))
        with host.inbox() as inbox, monotonic_clock.subscribe_duration(nanoseconds) as timer:
            poll.poll([inbox, timer])
    receive()


def receive() -> None:
    for message in host.receive():
        match message:
            case types.Message_Call(request) | types.Message_Invoke(request):
                call = calls.serving[request.id] = calls.Call(request.id)
                waiting.append((call, request))
            case types.Message_Cancel(id) if id in calls.serving:
                calls.cancel(calls.serving[id])
            case types.Message_Reply((id, outcome)) if id in awaited:
                awaited.pop(id)(outcome)
            case types.Message_Release(number):
                objects.pop(number, None)
