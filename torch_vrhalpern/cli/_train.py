"""`vrhalpern train`."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .._runtime import ranks
from ..recipes import _config_file, train_gan, train_robust
from ..recipes._config import FORMAT_VERSION
from ..recipes._own_files import CONFIG
from ._folders import closing_lines, default_folder
from ._settings import CONFIGS


@contextlib.contextmanager
def _torchrun_group() -> Iterator[None]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or dist.is_initialized():
        yield
        return
    dist.init_process_group()  # gloo for CPU tensors, and the device's own backend for others
    try:
        yield
    finally:
        dist.destroy_process_group()


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_show(item)}" for key, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_show, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def train(
    name: str, file: Path | None, settings: Sequence[str], out: Path | None, resume: bool, overwrite: bool
) -> None:
    with _torchrun_group():
        folder = ranks.from_first(out or default_folder(name, resume or overwrite))
        saved = [folder / CONFIG] if resume and (folder / CONFIG).exists() else []
        config = _config_file.load(CONFIGS[name], saved + ([file] if file else []), settings)
        if ranks.rank() == 0:
            start = "Resuming" if saved else "Nothing to resume; starting" if resume else "Starting"
            print(f"{start} the {name} run in {folder}, on {config.data}.", flush=True)
            today = config._defaults(FORMAT_VERSION)
            older = [f"{key}={config._get(key)}" for key in config._left_open() if config._get(key) != today[key]]
            if older and not saved:
                print(
                    f"The config has format {config.format} or none, so it has that format's defaults: "
                    f"{', '.join(older)}. For today's, write `format: {FORMAT_VERSION}` in it."
                )
        trainer: Any = train_gan if name == "gan" else train_robust
        metrics = trainer(config, folder, resume=resume, overwrite=overwrite)
        if ranks.rank() == 0:
            print(*(f"{key}: {_show(value)}" for key, value in metrics.items() if key != "format"), sep="\n")
            print(closing_lines(folder))
