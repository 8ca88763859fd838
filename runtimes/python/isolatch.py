"""What a script can import from its host."""

from isolatch_runtime.durable import alarm, clear_alarm, durable, key, set_alarm
from isolatch_runtime.errors import CallError
from isolatch_runtime.handles import Handle, handle, with_idempotency_key

__all__ = [
    "CallError",
    "Handle",
    "alarm",
    "clear_alarm",
    "durable",
    "handle",
    "key",
    "set_alarm",
    "with_idempotency_key",
]
