"""Keeps the standard library in memory, since a guest has no files to import it from."""

import marshal
import os
import sys
import zlib
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

# These are imported at build time, and so cost a script nothing.
PRELOADED = """
    _strptime base64 bisect calendar collections copy csv dataclasses datetime decimal enum
    fractions functools hashlib heapq itertools json math operator pathlib pprint random re
    statistics string textwrap typing unicodedata urllib.parse uuid
""".split()
# What changes a module for this runtime, once that has been imported.
adapters: dict[str, Callable[[ModuleType], None]] = {}


class Importer:
    def __init__(self) -> None:
        with open(os.path.join(os.path.dirname(__file__), "../stdlib.bin"), "rb") as file:
            self.modules: dict[str, tuple[str, int, int]] = marshal.load(file)
            self.bytecode = file.read()

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        file = self.modules[name][0]
        spec = ModuleSpec(name, self, origin=file, is_package=file.endswith("/__init__.py"))  # type: ignore[arg-type]
        spec.has_location = True
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def get_code(self, name: str) -> CodeType:
        _, start, end = self.modules[name]
        code: CodeType = marshal.loads(zlib.decompress(self.bytecode[start:end]))
        return code

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        exec(self.get_code(name), vars(module))
        if name in adapters:
            adapters[name](module)


def install() -> None:
    # After the built-in and frozen modules, and before files, which a script may be granted.
    sys.meta_path.insert(2, Importer())
    for name in PRELOADED:
        import_module(name)
