"""The build's first step: compiles the standard library into one file, for the second to read.

CPython never frees a name that it has compiled, so to do that in the runtime itself would leave
its memory larger by half, and full of holes.
"""

import dataclasses
import marshal
import os
import zlib
from collections.abc import Iterator

ROOT = os.path.dirname(dataclasses.__file__)
LEFT_OUT = {"__pycache__", "ensurepip", "idlelib", "site-packages", "test", "tkinter", "turtledemo"}


class WitWorld:
    """That of a world with no exports."""


def files() -> Iterator[tuple[str, str]]:
    for folder, folders, names in os.walk(ROOT):
        folders[:] = set(folders) - LEFT_OUT
        for path in (f"{folder}/{name}" for name in names if name.endswith(".py")):
            module = os.path.relpath(path, ROOT).removesuffix(".py").removesuffix("/__init__")
            yield module.replace("/", "."), path


def main() -> None:
    """Writes an index of each module's file and place, and then all of the bytecode."""
    index, whole = {}, bytearray()
    for module, path in files():
        with open(path, "rb") as source:
            code = compile(source.read(), path, "exec", dont_inherit=True)
        start = len(whole)
        whole += zlib.compress(marshal.dumps(code))
        index[module] = (path, start, len(whole))
    with open(os.path.join(os.path.dirname(__file__), "stdlib.bin"), "wb") as file:
        marshal.dump(index, file)
        file.write(whole)


main()
