"""Keeps the standard library in memory, since a guest has no files to import it from."""

import dataclasses
import marshal
import os
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

from . import http

ROOT = os.path.dirname(dataclasses.__file__)
LEFT_OUT = {"__pycache__", "ensurepip", "idlelib", "site-packages", "test", "tkinter", "turtledemo"}
# These are imported at build time, and so cost a script nothing.
PRELOADED = """
    _strptime base64 bisect calendar collections copy csv dataclasses datetime decimal enum
    fractions functools hashlib heapq itertools json math operator pathlib pprint random re
    statistics string textwrap typing unicodedata urllib.parse uuid
""".split()
ADAPTED: dict[str, Callable[[ModuleType], None]] = {"urllib.request": http.adapt}


class Importer:
    def __init__(self) -> None:
        # Each module's file, and its compressed bytecode.
        self.modules = {name: (path, _compile(path)) for name, path in _files()}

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
        code: CodeType = marshal.loads(zlib.decompress(self.modules[name][1]))
        return code

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        exec(self.get_code(name), vars(module))
        if name in ADAPTED:
            ADAPTED[name](module)


def _files() -> Iterator[tuple[str, str]]:
    for folder, folders, files in os.walk(ROOT):
        folders[:] = set(folders) - LEFT_OUT
        for path in (f"{folder}/{file}" for file in files if file.endswith(".py")):
            name = os.path.relpath(path, ROOT).removesuffix(".py").removesuffix("/__init__")
            yield name.replace("/", "."), path


def _compile(path: str) -> bytes:
    with open(path, "rb") as file:
        return zlib.compress(marshal.dumps(compile(file.read(), path, "exec", dont_inherit=True)))


def install() -> None:
    for name in PRELOADED:
        import_module(name)
    # After the built-in and frozen modules, and before files, which a script may be granted.
    sys.meta_path.insert(2, Importer())
    sys.path.clear()
    sys.path_importer_cache.clear()
    sys.dont_write_bytecode = True
