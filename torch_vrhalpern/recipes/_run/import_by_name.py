"""Networks and data that the user names in a call or a command. No name is ever taken from a stored run or config."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

from ..._runtime import checks
from ..._runtime.replay import seeded

# A user's file whose name is taken becomes a submodule of this one, which a spawned worker can import too.
__path__ = sys.path[::-1]


def is_function(name: str) -> bool:
    file, _, function = name.rpartition(":")
    return file.endswith(".py") and function.isidentifier()


def result_of(name: str, seed: int = 0) -> Any:
    """What the function in FILE.py:FUNCTION returns. This runs that file."""
    file, _, function = name.rpartition(":")
    if not is_function(name):
        raise ValueError(f"{name!r} names no function. Write FILE.py:FUNCTION, such as nets.py:gan.")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {file}. Give its path from {Path.cwd()}, or the whole path.")
    taken = sys.modules.get(path.stem)
    is_free = taken is None or getattr(taken, "__file__", None) == str(path)
    others = [folder for folder in sys.path if folder != str(path.parent)]
    # First, as under `python FILE.py`, for the file's own imports and for loader workers, unless that hides a module.
    sys.path[:] = [str(path.parent), *others] if is_free else [*others, str(path.parent)]
    spec: Any = importlib.util.spec_from_file_location(path.stem if is_free else f"{__name__}.{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with seeded(seed):
        spec.loader.exec_module(module)
        if not callable(getattr(module, function, None)):
            own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == spec.name]
            raise ValueError(
                f"{file} has no function {function!r}.{checks.suggestion(function, own)} It defines {', '.join(own)}."
            )
        return getattr(module, function)()


def gan_arguments(name: str, seed: int = 0) -> dict[str, Any]:
    """The arguments of `train_gan` that a named function gives."""
    result = result_of(name, seed)
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise ValueError(
            f"{name} returns a {type(result).__name__}. For a GAN, return the generator, the critic and the shape of "
            "one sample's noise."
        )
    return dict(zip(("generator", "critic", "noise"), result))
