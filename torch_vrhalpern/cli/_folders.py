"""Where a command puts its files, and how it says so."""

import itertools
import shlex
from collections.abc import Iterable
from pathlib import Path


def default_folder(name: str, existing: bool) -> Path:
    """The first unused of runs/name, runs/name-2 and so on, or with `existing` the last used."""
    last = Path("runs", name)
    for number in itertools.count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        if not folder.exists():
            break
        last = folder
    return last if existing else folder


def closing_lines(folder: Path) -> str:
    files = ", ".join(
        sorted(p.name for p in folder.iterdir() if p.is_file() and not p.name.startswith(("events.", ".")))
    )
    return f"\nFiles are in {folder}: {files}\nSee the curves with: tensorboard --logdir {shlex.quote(str(folder))}"


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
