"""A script's own files, which come in a call, as a read-only folder that `open` and `os` see."""

import builtins
import io
import os
import stat
import tokenize
from collections.abc import Callable, Iterator
from typing import Any, Self

# Where `__file__` says that they are.
ROOT = "/script"

_ONLY_IN_PACKAGES = "a script has only the data files of a folder that has an `__init__.py`"


class Files:
    def __init__(self, contents: dict[str, bytes]) -> None:
        self.contents = contents
        # The names in each folder.
        self.folders: dict[str, set[str]] = {}
        for path in contents:
            while path:
                path, _, name = path.rpartition("/")
                self.folders.setdefault(path, set()).add(name)

    def install(self) -> None:
        builtins.open = io.open = self._in_front(io.open, self._open)
        vars(tokenize)["_builtin_open"] = io.open
        os.stat = self._in_front(os.stat, self._stat)
        os.lstat = self._in_front(os.lstat, self._stat)
        os.listdir = self._in_front(os.listdir, self._list)
        os.scandir = self._in_front(os.scandir, self._scan)

    def _in_front(self, real: Callable[..., Any], own: Callable[..., Any]) -> Any:
        """A function that is `own` for these files, and `real` for any other."""

        def either(*positional: Any, **named: Any) -> Any:
            path = relative(positional[0]) if positional else None
            if path in self.contents or path in self.folders:
                return own(path, *positional[1:], **named)
            try:
                return real(*positional, **named)
            except FileNotFoundError as missing:
                if path is not None:
                    missing.strerror = f"{missing.strerror} ({_ONLY_IN_PACKAGES})"
                raise

        # Like the real one, it must not become a method where a class holds it.
        return staticmethod(either)

    def _open(
        self,
        path: str,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **others: Any,
    ) -> Any:
        if path in self.folders:
            raise IsADirectoryError(f"{ROOT}/{path} is a folder")
        if mode.strip("rtb"):
            raise PermissionError(
                f"{ROOT}/{path} is one of the script's files, which are read-only"
            )
        stream = io.BytesIO(self.contents[path])
        stream.name = f"{ROOT}/{path}"
        if "b" in mode:
            return stream
        return io.TextIOWrapper(stream, encoding or "utf-8", errors, newline)

    def _stat(self, path: str, **others: Any) -> os.stat_result:
        mode = stat.S_IFDIR | 0o555 if path in self.folders else stat.S_IFREG | 0o444
        size = len(self.contents.get(path, b""))
        return os.stat_result((mode, hash(path), 0, 1, 0, 0, size, 0, 0, 0))

    def _list(self, path: str) -> list[str]:
        if path not in self.folders:
            raise NotADirectoryError(f"{ROOT}/{path} is a file")
        return sorted(self.folders[path])

    def _scan(self, path: str) -> Iterator[_Entry]:
        return _Scan([_Entry(os.path.join(ROOT, path), name) for name in self._list(path)])


class _Entry:
    """What `os.scandir` gives."""

    def __init__(self, folder: str, name: str) -> None:
        self.name = name
        self.path = os.path.join(folder, name)

    def __fspath__(self) -> str:
        return self.path

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return os.stat(self.path)

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return os.path.isdir(self.path)

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return os.path.isfile(self.path)

    def is_symlink(self) -> bool:
        return False

    is_junction = is_symlink


class _Scan:
    def __init__(self, entries: list[_Entry]) -> None:
        self._entries = iter(entries)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        pass

    close = __exit__


def relative(path: Any) -> str | None:
    """A path within the script's folder, from there. Gives `None` for anything else."""
    if not isinstance(path, (str, os.PathLike)):
        return None
    whole = os.path.normpath(os.fsdecode(path))
    return whole[len(ROOT) + 1 :] if f"{whole}/".startswith(f"{ROOT}/") else None
