"""The folder of a run: never overwritten unasked."""

from collections.abc import Iterable
from pathlib import Path

from . import _checkpoint

EVENTS = "events.out.tfevents.*"  # anyone's
RUNS_MARK = "vrhalpern"  # ends the names of a run's own event files
RUNS_EVENTS = f"{EVENTS}.{RUNS_MARK}"


def claim(folder: Path, *, resume: bool, overwrite: bool, also: Iterable[str] = ()) -> None:
    """Make `folder` ready for a run. Overwriting removes a run's own files (and those named in `also`), no others."""
    if resume and overwrite:
        raise ValueError("resume and overwrite contradict each other. Choose one.")
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, and a run needs a folder. Choose another path.")
    folder.mkdir(parents=True, exist_ok=True)
    found = [
        path
        for pattern in (_checkpoint.NAME, _checkpoint.PREVIOUS, RUNS_EVENTS, *also)
        for path in folder.glob(pattern)
    ]
    if overwrite:
        for path in found:
            path.unlink()
    elif found and not resume:
        raise FileExistsError(
            f"{folder} already holds a run. Ask to resume or to overwrite it, or choose another folder."
        )
