"""The component's exports. To import this, at build time, makes the state that it starts in."""

import gc

from wit_world import exports
from wit_world.imports.types import Entry, Function, Manifest, Payload, Signature

import isolatch  # noqa: F401  (scripts import it, when its file is no longer there)
from isolatch_runtime import dispatch, interrupts, loop, output, snippets, stdlib  # noqa: F401


class Isolate(exports.Isolate):
    def describe(self) -> Manifest:
        names = ("$load", "$run")
        return Manifest([Function(Signature(name, "", None), "", False) for name in names], None)

    def run(self, entry: Entry) -> Payload | None:
        return dispatch.run(entry)


stdlib.install()
loop.install()
output.install()
interrupts.install()
# A collection would write to each of these objects, and every page written is one to rewind.
gc.collect()
gc.freeze()
