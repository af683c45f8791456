"""Naming a user's function so that a daemon can find it again, without pickle."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any

from dcg_net.errors import InputError

_loading = False


def locate_program(program: Callable[..., Any]) -> list[Any]:
    if _loading:
        raise InputError(
            "The program's module calls launch when it is imported. "
            'Put that call under `if __name__ == "__main__":`.'
        )
    if not inspect.iscoroutinefunction(program):
        raise InputError("launch takes an async function, and then the agents' arguments.")
    module, name = program.__module__, getattr(program, "__qualname__", "<partial>")
    file = getattr(sys.modules.get(module), "__file__", None)
    if not name.isidentifier() or not file or not file.endswith(".py"):
        raise InputError(
            f"The daemons cannot import {name}. Define it at the top level of a .py file."
        )
    return [module, name, file]


def find_program(module: str, name: str, file: str) -> Any:
    global _loading
    _loading = True
    try:
        if module != "__main__":
            try:
                return getattr(importlib.import_module(module), name)
            except ModuleNotFoundError as error:
                if not f"{module}.".startswith(f"{error.name}."):
                    raise
        spec = importlib.util.spec_from_file_location("__dcg_net_program__", file)
        assert spec is not None
        assert spec.loader is not None
        loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(loaded)
        return getattr(loaded, name)
    finally:
        _loading = False
