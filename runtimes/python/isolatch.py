"""What a script can import from its host."""

from isolatch_runtime.errors import CallError
from isolatch_runtime.handles import Handle, handle

__all__ = ["CallError", "Handle", "handle"]
