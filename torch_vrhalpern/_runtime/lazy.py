"""Public names that are imported when first used, so that `vrhalpern --help` need not wait for torch."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def on_demand(package: str, homes: Mapping[str, Sequence[str]]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`. `homes` maps each of its modules to the names that come from there."""
    home_of = {name: home for home, names in homes.items() for name in names}
    found = vars(sys.modules[package])

    def get(name: str) -> Any:
        if name in homes:
            return importlib.import_module(name if name.startswith(".") else f".{name}", package)
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        found[name] = getattr(get(home_of[name]), name)
        return found[name]

    return get, lambda: sorted({*found, *home_of})
