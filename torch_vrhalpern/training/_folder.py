"""The folder of a run: used by one run at a time, and never overwritten unasked."""

import contextlib
import itertools
import logging
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from .._runtime import ranks
from . import _checkpoint

EVENTS = "events.out.tfevents.*"  # anyone's
RUNS_MARK = "vrhalpern"  # ends the names of a run's own event files
RUNS_EVENTS = f"{EVENTS}.{RUNS_MARK}"
LOCK = ".vrhalpern.lock"
_log = logging.getLogger("torch_vrhalpern")
_lent: set[Path] = set()


def local(folder: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded. A URL is refused, since it would become a folder named after its scheme."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]", os.fspath(folder)):
        raise ValueError(f"{folder} is a URL, and runs are written to local folders. Give a path, and upload it later.")
    return Path(folder).expanduser()


def make(folder: Path) -> None:
    """Make sure that the folder exists and can be written to."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, and a run needs a folder. Choose another path.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _checkpoint.cannot_write(folder, error) from error


@contextlib.contextmanager
def locked(folder: Path, lend: bool = False) -> Iterator[None]:
    """Keep other runs out. The system ends the lock if this process dies. A lent lock serves the next call too."""
    import filelock

    if ranks.rank() > 0 or folder.resolve() in _lent:
        _lent.discard(folder.resolve())
        yield
        return
    make(folder)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileExistsError(f"{folder} is in use by another run. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise _checkpoint.cannot_write(folder, error) from error
    except NotImplementedError:
        _log.warning("The file system of %s has no locks. Do not start a second run there.", folder)
    try:
        if lend:
            _lent.add(folder.resolve())
        yield
    finally:
        _lent.discard(folder.resolve())
        lock.release()


def set_aside(path: Path) -> None:
    """Rename a file that has one of our names but may be the user's."""
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    path.rename(kept)
    _log.warning("%s is not as a run wrote it, so it is kept as %s.", path, kept.name)


def not_ours(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} was not written by a run, and this one would replace it. Move it, or choose another folder."
    )


def _is_checkpoint(path: Path) -> bool:
    """Whether it begins like one of ours. It may be damaged."""
    with path.open("rb") as file:
        return re.match(rb"PK.{0,300}format.{0,20}game", file.read(512), re.DOTALL) is not None


def holds_a_run(folder: Path) -> bool:
    return any(folder.glob(RUNS_EVENTS)) or any(map(_is_checkpoint, _checkpoints(folder)))


def _checkpoints(folder: Path) -> list[Path]:
    return [folder / name for name in (_checkpoint.NAME, _checkpoint.PREVIOUS) if (folder / name).exists()]


def claim(folder: Path, *, resume: bool, overwrite: bool, also: Iterable[Path] = ()) -> None:
    """Make a locked folder ready for a run. Overwriting removes a run's own files and those in `also`, no others."""
    if resume and overwrite:
        raise ValueError("resume and overwrite contradict each other. Choose one.")
    checkpoints = _checkpoints(folder)
    found = [*checkpoints, *folder.glob(RUNS_EVENTS), *also]
    if resume or not found:
        return
    if checkpoints and not holds_a_run(folder):
        raise not_ours(checkpoints[0])
    if not overwrite:
        raise FileExistsError(
            f"{folder} already holds a run. Choose another folder, or pass --resume or --overwrite "
            "(in Python, resume=True or overwrite=True)."
        )
    for path in found:
        if path in checkpoints and not _is_checkpoint(path):
            set_aside(path)
        else:
            path.unlink()
