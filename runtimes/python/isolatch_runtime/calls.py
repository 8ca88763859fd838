"""The calls that this isolate serves, and what becomes of one that is cancelled."""

import asyncio
from contextvars import ContextVar
from typing import Any

from componentize_py_types import Err
from wit_world.imports import host, types

from . import errors

# Seconds for which a cancelled call's tasks may go on awaiting, as a `finally` might.
CLEANUP = 0.05


class Call:
    # Its own, if it awaits.
    task: asyncio.Task[Any] | None = None
    # Where its printed output goes, if not to the guest's.
    output: types.Handle | None = None
    is_cancelled = False
    # Whether it is to a durable worker, whose changes follow its result.
    is_durable = False
    # Whether its tasks are never to be resumed.
    is_abandoned = False
    # How often the host has interrupted the isolate since this was cancelled.
    interrupts = 0

    def __init__(self, id: int) -> None:
        self.id = id


serving: dict[int, Call] = {}
current: ContextVar[Call | None] = ContextVar("call", default=None)


def fail(call: Call, error: types.Error) -> None:
    if serving.pop(call.id, None):
        host.reply(call.id, Err(error))


def confirm_stopped(call: Call) -> None:
    """The host ends a worker that does not answer a cancelled call."""
    fail(call, errors.plain("cancelled", "the call was cancelled"))


def cancel(call: Call) -> None:
    call.is_cancelled = True
    if call.task is not None:
        for task in _tasks(call):
            task.cancel()
        call.task.get_loop().call_later(CLEANUP, abandon, call)


def abandon(call: Call) -> None:
    call.is_abandoned = True
    for task in _tasks(call):
        task._log_destroy_pending = False  # type: ignore[attr-defined]
    confirm_stopped(call)


def _tasks(call: Call) -> list[asyncio.Task[Any]]:
    tasks = asyncio.all_tasks(call.task.get_loop()) if call.task else ()
    return [task for task in tasks if task.get_context().get(current) is call]


def raise_if_cancelled() -> None:
    call = current.get()
    if call is not None and call.is_cancelled:
        raise errors.Interrupted
