"""Runs a script's top level: as a module whose functions can be called, or as a program."""

import atexit
import gc
import itertools
import os
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any, TypedDict

from . import durable, errors, interrupts, output, parameters, state
from .files import Files
from .modules import Modules

# A script's module is called this, where its file's name will not do.
_NAME = "script"
# The host takes no more. A script with more methods than that still has its functions.
_MAX_FUNCTIONS = 4096


class Script(TypedDict):
    main: str
    files: dict[str, bytes]


def _install(script: Script) -> Modules:
    modules = Modules(Files(script["files"]))
    modules.files.install()
    modules.install()
    return modules


def _execute(spec: ModuleSpec, **variables: Any) -> ModuleType:
    module = sys.modules[spec.name] = module_from_spec(spec)
    vars(module).update(variables)
    assert spec.loader is not None
    spec.loader.exec_module(module)
    return module


def load(script: Script) -> tuple[list[Callable[..., Any] | durable.Method], dict[str, Any]]:
    """Gives the script's functions, and what the host is to know of them and of this runtime."""
    name = os.path.basename(script["main"]).removesuffix(".py")
    is_free = name.isidentifier() and name[0] != "_" and name not in sys.stdlib_module_names
    name = name if is_free and name not in sys.modules else _NAME
    sys.argv = [script["main"]]
    try:
        module = _execute(_install(script).spec(name, script["main"]))
    except ModuleNotFoundError as missing:
        if len(script["files"]) == 1 and missing.name not in sys.stdlib_module_names:
            missing.msg += " (to import the files beside a script, load its folder)"
        raise
    public, state.main_module = _public(module), name
    classes = {name: it for name, it in public.items() if isinstance(it, type)}
    offered: list[tuple[Any, dict[str, Any]]] = [
        (it, parameters.describe(name, it)) for name, it in public.items() if name not in classes
    ]
    offered += itertools.islice(durable.offer(classes), max(_MAX_FUNCTIONS - len(offered), 0))
    listed = [description for _, description in offered]
    return [it for it, _ in offered], {"functions": listed, "interrupt": interrupts.flags()}


def _public(module: ModuleType) -> dict[str, Callable[..., Any]]:
    """Those in `__all__`, or else those that it defines. A package's modules count as itself."""

    def is_own(name: str, value: Any) -> bool:
        home = str(getattr(value, "__module__", ""))
        return not name.startswith("_") and home.partition(".")[0] == module.__name__

    members = vars(module)
    names = members.get("__all__", [name for name, it in members.items() if is_own(name, it)])
    found = {name: getattr(module, name) for name in names}
    return {name: it for name, it in found.items() if callable(it)}


def run(script: Script) -> int:
    """Gives the program's exit status."""
    sys.stdin = open(0, encoding="utf-8", errors="surrogateescape", closefd=False)
    # WASI's own would turn every status but 0 into 1.
    os._exit = sys.exit  # type: ignore[assignment]
    try:
        _run_main(script)
        return 0
    except SystemExit as exit:
        if exit.code is None or isinstance(exit.code, int):
            return (exit.code or 0) % 256
        output.flush()
        print(exit.code, file=sys.stderr)
        return 1
    except BaseException as exception:
        if errors.kind_of(exception) != "app":
            raise
        output.flush()
        _print_traceback(exception)
        return 1
    finally:
        atexit._run_exitfuncs()
        output.flush()
        # So that its objects are finalised, such as an archive that it has not closed.
        sys.modules.pop("__main__", None)
        gc.collect()


def _run_main(script: Script) -> None:
    modules, main, package = _install(script), script["main"], None
    if main == "__init__.py" and "__main__.py" in script["files"]:
        main, package = "__main__.py", _execute(modules.spec(_NAME, main)).__name__
    _execute(modules.spec("__main__", main), __spec__=None, __package__=package)


def _print_traceback(exception: BaseException) -> None:
    entry = exception.__traceback__
    while entry is not None and not errors.is_users(entry.tb_frame.f_code.co_filename):
        entry = entry.tb_next
    traceback.print_exception(type(exception), exception, entry)
