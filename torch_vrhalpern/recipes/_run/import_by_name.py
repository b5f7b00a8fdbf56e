"""Networks and data that the user names in a call or a command. No name is ever taken from a stored run or config."""

import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import torch

from ..._runtime import checks
from ..._runtime.extras import install_command
from ..._runtime.replay import seeded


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
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the file's own imports, and for loader workers
    taken = sys.modules.get(path.stem)
    is_free = taken is None or getattr(taken, "__file__", None) == str(path)
    spec: Any = importlib.util.spec_from_file_location(path.stem if is_free else f"_users_{path.stem}", path)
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


def timm_network(name: str, classes: int | None, seed: int = 0, pretrained: bool = True) -> Any:
    """A timm network with a new head, with none for 0 classes, or with its own for None.

    Only safetensors are loaded.
    """
    try:
        import timm
        from huggingface_hub import snapshot_download
    except ImportError:
        raise ValueError(f"{name} needs timm. Run {install_command('timm')}.") from None
    files = ["config.json", "model.safetensors"]
    try:
        source = name.removeprefix("timm/")
        if pretrained or os.path.isdir(name) or not timm.is_model(source):
            folder = name if os.path.isdir(name) else snapshot_download(name, allow_patterns=files)
            if not all(os.path.isfile(os.path.join(folder, file)) for file in files):
                raise ValueError(f"it needs {' and '.join(files)}")
            source = f"local-dir:{folder}"
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return timm.create_model(source, pretrained=pretrained, num_classes=classes)
    except Exception as error:  # the hub's client, timm and safetensors each have errors of their own
        raise ValueError(
            f"The network {name!r} cannot be loaded ({' '.join(str(error).split())[:200]}). Give one of timm's on the "
            "Hugging Face Hub, such as timm/resnet18.a1_in1k, or a folder with its files."
        ) from error
