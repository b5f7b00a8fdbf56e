"""Public names that are imported when first used, so that `vrhalpern --help` need not wait for torch."""

import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any


def on_demand(package: str, homes_of: Callable[[str], Sequence[str]]) -> tuple[Callable[[str], Any], Callable[[], Any]]:
    """A package's `__getattr__` and `__dir__`. `homes_of` lists the modules in which to look for a name, in order."""
    found = vars(sys.modules[package])

    def get(name: str) -> Any:
        for home in homes_of(name):
            module = importlib.import_module(f".{home}", package)
            if home == name or hasattr(module, name):
                found[name] = module if home == name else getattr(module, name)
                return found[name]
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*found, *found["__all__"]})
