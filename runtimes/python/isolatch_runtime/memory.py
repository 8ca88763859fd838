"""Arranges the heap so that a call writes to few pages, each of which has to be rewound or kept."""

import gc
from typing import Any

# The sizes of the holes that are filled, in steps that leave none but those too small for anything.
_SIZES = (1 << 16, 1 << 14, 1 << 12, 1 << 10, 512, 256, 128, 64, 32, 16, 2, 0)
# An allocation this large is in no hole, and so shows where the heap ends.
_PROBE = 1 << 19

_fillers: list[Any] = []


def settle() -> None:
    """To be called last before the state is kept."""
    gc.collect()
    # A later collection would write to each object.
    gc.freeze()
    _fill_holes()


def _fill_holes() -> None:
    """The allocator would spread new objects over all the holes that old ones have left."""
    end = id(bytes(_PROBE))
    for size in _SIZES:
        while id(filler := bytes(size) if size else object()) < end:
            _fillers.append(filler)
