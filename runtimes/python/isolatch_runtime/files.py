"""A script's own files, which come in a call: importing them, and reading its packages' data."""

import builtins
import io
import os
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from types import CodeType, ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import zipfile
    from importlib.metadata import Distribution

# Where `__file__` says that they are.
ROOT = "/script"


class Files:
    def __init__(self, contents: dict[str, bytes]) -> None:
        self.contents = contents
        self.folders = {path[:end] for path in contents for end in _slashes(path)}

    def install(self) -> None:
        sys.meta_path.insert(2, self)
        sys.path.append(ROOT)
        if any(not path.endswith(".py") for path in self.contents):
            builtins.open = io.open = self.open

    def spec(self, name: str, path: str) -> ModuleSpec:
        spec = ModuleSpec(name, _Loader(self, path), origin=f"{ROOT}/{path}")  # type: ignore[arg-type]
        spec.has_location = True
        if os.path.basename(path) == "__init__.py":
            spec.submodule_search_locations = [os.path.dirname(f"{ROOT}/{path}")]
        return spec

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for folder in sys.path if path is None else path:
            stem = _relative(f"{folder}/{name.rpartition('.')[2]}")
            for file in (f"{stem}/__init__.py", f"{stem}.py"):
                if stem is not None and file in self.contents:
                    return self.spec(name, file)
            if stem in self.folders and name not in sys.stdlib_module_names:
                namespace = ModuleSpec(name, None)
                namespace.submodule_search_locations = [f"{ROOT}/{stem}"]
                return namespace
        return None

    def open(self, file: Any, mode: str = "r", *positional: Any, **named: Any) -> Any:
        path = _relative(os.fsdecode(file)) if isinstance(file, (str, os.PathLike)) else None
        if path not in self.contents or mode.strip("rtb"):
            return _open(file, mode, *positional, **named)
        stream = io.BytesIO(self.contents[path])
        options = (named.get("encoding") or "utf-8", named.get("errors"), named.get("newline"))
        return stream if "b" in mode else io.TextIOWrapper(stream, *options)

    @cached_property
    def tree(self) -> zipfile.Path:
        """All of them, in the form that `importlib` can walk."""
        import zipfile

        archive = zipfile.ZipFile(io.BytesIO(), "w")
        for path, content in self.contents.items():
            archive.writestr(zipfile.ZipInfo(path), content)
        return zipfile.Path(archive)

    def find_distributions(self, context: Any = None) -> Iterator[Distribution]:
        from importlib.metadata import PathDistribution

        wanted = _normal(getattr(context, "name", None) or "")
        for folder in self.folders:
            if folder.endswith(".dist-info") and wanted in ("", _normal(folder.split("-")[0])):
                yield PathDistribution(self.tree / folder)


class _Loader:
    def __init__(self, files: Files, path: str) -> None:
        self.files = files
        self.path = path

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def get_code(self, name: str) -> CodeType:
        return compile(self.files.contents[self.path], self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        exec(self.get_code(module.__name__), vars(module))

    def get_source(self, name: str) -> str:
        return decode_source(self.files.contents[self.path])

    def get_data(self, path: str) -> bytes:
        with self.files.open(path, "rb") as file:
            return bytes(file.read())

    def get_resource_reader(self, name: str) -> object:
        return SimpleNamespace(files=lambda: self.files.tree / os.path.dirname(self.path))


_open = open


def _relative(path: str) -> str | None:
    path = os.path.normpath(path)
    return path.removeprefix(f"{ROOT}/") if path.startswith(f"{ROOT}/") else None


def _slashes(path: str) -> Iterator[int]:
    return (index for index, character in enumerate(path) if character == "/")


def _normal(distribution: str) -> str:
    return distribution.lower().replace("-", "_").replace(".", "_")
