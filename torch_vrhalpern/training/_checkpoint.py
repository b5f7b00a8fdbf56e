"""Checkpoint files: written atomically, verified when read, with the one before kept in reserve."""

import contextlib
import errno
import logging
import os
import pickle
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from .._runtime.formats import Format
from .._runtime.plain import plain
from .._runtime.private_torch import uncompiled_name
from ._upgrades import checkpoint_to_2

NAME, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"
_log = logging.getLogger("torch_vrhalpern")


class CheckpointError(RuntimeError):
    """A checkpoint cannot be written, cannot be read, or belongs to another run."""


class _Damaged(CheckpointError):
    pass


_FORMAT = Format("checkpoint", [checkpoint_to_2], CheckpointError)


def cannot_write(path: Path, error: OSError) -> OSError:
    """An error of the same type, with the remedy."""
    remedy = (
        "Free some disk space"
        if error.errno in (errno.ENOSPC, errno.EDQUOT)
        else "Choose a place that you may write to"
    )
    return type(error)(f"Could not write {path}: {error.strerror or error}. {remedy}.")


def write_file(path: Path, content: bytes | Callable[[IO[bytes]], object]) -> None:
    """Write atomically, and make the folder if need be. `content` may be a function that writes into the open file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error
    write_atomically(path, content if callable(content) else lambda file: file.write(content))


def write_atomically(path: Path, write: Callable[[IO[bytes]], object], keep_old_as: Path | None = None) -> None:
    """Whatever happens, `path` holds the old content or the new, or else the old is at `keep_old_as`."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if keep_old_as is not None and path.exists():
            os.replace(path, keep_old_as)
        os.replace(partial, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def save(folder: Path, content: Mapping[str, Any], verify: bool) -> None:
    """Write a checkpoint. With `verify`, check at once that it loads with `weights_only=True`."""

    def write(file: IO[bytes]) -> None:
        torch.save(_FORMAT.stamped(dict(content)), file)
        file.flush()
        if verify:
            torch.load(file.name, map_location="cpu", weights_only=True)

    try:
        write_atomically(folder / NAME, write, folder / PREVIOUS)
    except (pickle.PickleError, AttributeError) as error:
        raise CheckpointError(
            "The run's state holds Python objects, which a checkpoint may not. Keep metadata, the optimizer's groups "
            "and the scheduler's attributes to plain values and tensors."
        ) from error
    except (OSError, RuntimeError) as error:  # torch's writer turns an OSError into a RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise CheckpointError(
            f"Could not write a checkpoint in {folder}: {cause}. Any earlier checkpoint there is intact. "
            "Free some disk space, then resume the run."
        ) from error


def read(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not look at the checksums
                raise zipfile.BadZipFile("a checksum does not match")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise CheckpointError(
            f"{path} holds pickled objects, which are never loaded. Use one written by fit()."
        ) from error
    except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError) as error:
        raise _Damaged(f"{path} is truncated or damaged ({error}).") from error
    if not isinstance(content, dict) or not {"format", "game"} <= content.keys():
        raise CheckpointError(f"{path} was not written by fit(). Point to the folder of a run.")
    return _FORMAT.upgraded(content)


def latest(folder: Path) -> tuple[Path, dict[str, Any]] | None:
    """The newest readable checkpoint in `folder`, or None if none was ever written."""
    damage = ""
    for path in (folder / NAME, folder / PREVIOUS):
        if path.exists():
            try:
                content = read(path)
            except _Damaged as error:
                damage += f"{error} "
                continue
            if damage:
                _log.warning("%sUsing the checkpoint before it, %s.", damage, path)
            return path, content
    if damage:
        raise CheckpointError(f"{damage}No earlier checkpoint is left: restore a copy, or start again and overwrite.")
    return None


def replace_metadata(folder: Path, metadata: Mapping[str, Any]) -> None:
    if (path := folder / NAME).exists():
        content = _FORMAT.stamped(read(path) | {"metadata": plain(dict(metadata))})
        write_atomically(path, lambda file: torch.save(content, file))


def forget_batch_order(folder: Path) -> None:
    """Let the run go on with another number of samples. Its epoch then starts again."""
    if found := latest(folder):
        content = found[1]
        content["setup"].pop("data", None)
        content["data"] |= {"position": 0, "plan": None, "sampler": None}
        save(folder, content, verify=False)


def check_model(module: nn.Module, saved: Mapping[str, Any], path: Path) -> None:
    """Refuse weights of another model, naming the first difference."""
    if found := difference(module, saved):
        raise CheckpointError(
            f"{path} is from another model: {found}. Build the model as in that run, or choose another folder."
        )


def named_as_in(module: nn.Module, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """The saved values under the module's own names, whichever parts of either were compiled."""
    own = {uncompiled_name(name): name for name in module.state_dict()}
    names = [own.get(uncompiled_name(name), name) for name in saved]
    return saved if names == list(saved) else dict(zip(names, saved.values()))


def difference(module: nn.Module, saved: Mapping[str, Any]) -> str | None:
    own, saved = module.state_dict(), named_as_in(module, saved)
    for name in dict.fromkeys([*own, *saved]):
        here, there = (_describe(each[name]) if name in each else "absent" for each in (own, saved))
        if here != there:
            return f"{name} is {there} there and {here} here"
    return None


def _describe(value: Any) -> str:
    return f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, torch.Tensor) else "present"
