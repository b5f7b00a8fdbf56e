"""The recipes as the command line runs them: finding the folder, joining torchrun, and reporting."""

import contextlib
import dataclasses
import inspect
import itertools
import os
import re
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch.distributed as dist

from ..optim import _ranks
from . import _config_file, _gan, _reproduce, _robust
from ._config import GanConfig, OptimizerConfig, ReproduceConfig, RobustConfig
from ._output import CONFIG

CONFIGS: dict[str, Any] = {"gan": GanConfig, "robust": RobustConfig, "reproduce": ReproduceConfig}


def describe_settings(name: str) -> str:
    """Each setting with its default, and its line from the config's docstring."""
    notes = {}
    for kind in (*CONFIGS[name].__mro__[-2::-1], OptimizerConfig):
        prefix = "optimizer." if kind is OptimizerConfig else ""
        for key, note in re.findall(r"^ +(\w+): (.+(?:\n {8,}(?!\w+: ).+)*)", inspect.getdoc(kind) or "", re.MULTILINE):
            notes[prefix + key] = " ".join(note.split())
    lines = ["settings, as --name VALUE or in the config file:"]
    for key, default in _config_file.flatten(CONFIGS[name]()).items():
        note = notes[key] + ("" if default is None or "default" in notes[key] else f" Default: {default}.")
        lines.append(textwrap.fill(note, 100, initial_indent=f"  --{key:<30}", subsequent_indent=" " * 34))
    return "\n".join(lines)


def _default_folder(name: str, existing: bool) -> Path:
    """The first unused of runs/name, runs/name-2 and so on, or with `existing` the last used."""
    last = Path("runs", name)
    for number in itertools.count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        if not folder.exists():
            break
        last = folder
    return last if existing else folder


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


def _closing_lines(folder: Path) -> str:
    files = ", ".join(sorted(p.name for p in folder.iterdir() if p.is_file() and not p.name.startswith("events.")))
    return f"\nFiles are in {folder}: {files}\nSee the curves with: tensorboard --logdir {shlex.quote(str(folder))}"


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
        folder = _ranks.from_first(out or _default_folder(name, resume or overwrite))
        saved = [folder / CONFIG] if resume and (folder / CONFIG).exists() else []
        config = _config_file.load(CONFIGS[name], saved + ([file] if file else []), settings)
        if _ranks.rank() == 0:
            start = "Resuming" if saved else "Nothing to resume; starting" if resume else "Starting"
            print(f"{start} the {name} run in {folder}, on {config.data}.", flush=True)
        trainer: Any = _gan.train_gan if name == "gan" else _robust.train_robust
        metrics = trainer(config, folder, resume=resume, overwrite=overwrite)
        if _ranks.rank() == 0:
            print(*(f"{key}: {_show(value)}" for key, value in metrics.items() if key != "format"), sep="\n")
            print(_closing_lines(folder))


def draw(run: Path, out: Path, count: int, seed: int, averaged: bool, overwrite: bool) -> None:
    _gan.save_samples(_gan.sample(run, count, seed=seed, averaged=averaged), out, overwrite)
    print(f"Wrote {count} samples to {out}.")


def reproduce(file: Path | None, settings: Sequence[str], out: Path | None, full: bool, overwrite: bool) -> None:
    config = _config_file.load(ReproduceConfig, [file] if file else [], settings)
    if full:
        lengths: Any = {key: getattr(config, key) or epochs for key, epochs in _reproduce.PAPER_EPOCHS.items()}
        config = dataclasses.replace(config, **lengths)
    folder = out or _default_folder("reproduce", overwrite)
    for panel, methods in _reproduce.reproduce(config, folder, overwrite).items():
        print(f"\n{panel}: final residuals")
        for label, curve in methods.items():
            print(f"  {label:<24}{curve[-1][1]:<10.4g} after {curve[-1][0]:,.0f} epochs")
    print(_closing_lines(folder))
