"""The component's exports. To import this, at build time, makes the state that it starts in."""

import sys

from wit_world import exports
from wit_world.imports.types import Entry, Function, Manifest, Payload, Signature

import isolatch  # noqa: F401  (scripts import it, when its file is no longer there)
from isolatch_runtime import dispatch, http, interrupts, loop, memory, output, stdlib, wasi


class Isolate(exports.Isolate):
    def describe(self) -> Manifest:
        names = ("$load", "$run")
        return Manifest([Function(Signature(name, "", None), "", False) for name in names], None)

    def run(self, entry: Entry) -> Payload | None:
        return dispatch.run(entry)


loop.install()
output.install()
interrupts.install()
wasi.install()
stdlib.adapters.update({"urllib.request": http.adapt, "sqlite3.dbapi2": wasi.adapt_sqlite})
sys.path.clear()
sys.path_importer_cache.clear()
sys.dont_write_bytecode = True
dispatch.rehearse()
memory.settle()
