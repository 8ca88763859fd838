"""Imports a script's own modules, which have no real files."""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import FileFinder, ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

from .files import ROOT, Files, relative


class Modules:
    def __init__(self, files: Files) -> None:
        self.files = files

    def install(self) -> None:
        sys.meta_path.insert(2, self)
        sys.path.append(ROOT)
        sys.path_hooks.insert(0, _finder_for_pkgutil)

    def spec(self, name: str, path: str) -> ModuleSpec:
        loader: Any = _Loader(path, self.files.contents[path])
        spec = ModuleSpec(name, loader, origin=f"{ROOT}/{path}")
        spec.has_location = True
        if os.path.basename(path) == "__init__.py":
            spec.submodule_search_locations = [os.path.dirname(f"{ROOT}/{path}")]
        return spec

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for folder in sys.path if path is None else path:
            stem = relative(f"{folder}/{name.rpartition('.')[2]}")
            for file in (f"{stem}/__init__.py", f"{stem}.py"):
                if stem is not None and file in self.files.contents:
                    return self.spec(name, file)
            if stem in self.files.folders and name not in sys.stdlib_module_names:
                namespace = ModuleSpec(name, None)
                namespace.submodule_search_locations = [f"{ROOT}/{stem}"]
                return namespace
        return None


def _finder_for_pkgutil(folder: str) -> FileFinder:
    if relative(folder) is None:
        raise ImportError("it is not in the script's folder")
    return FileFinder(folder)


class _Loader:
    def __init__(self, path: str, source: bytes) -> None:
        self.path = path
        self.source = source

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def get_code(self, name: str) -> CodeType:
        return compile(self.source, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        exec(self.get_code(module.__name__), vars(module))

    def get_source(self, name: str) -> str:
        return decode_source(self.source)

    def get_data(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def get_resource_reader(self, name: str) -> object:
        return SimpleNamespace(files=lambda: Path(ROOT, self.path).parent)
