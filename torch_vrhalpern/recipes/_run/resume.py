"""Continuing a stored run: which of its settings may change, and whether the data is still its own."""

import dataclasses
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...training import CheckpointError
from .._data.data_settings import DATA_SETTINGS, DataSource
from .._data.loading import hash_of, is_on_disk
from .saved import RunDescription
from .upgrades import UNKNOWN_HASH

_BUDGET = {"evaluations", "epochs", "minutes", "fade", "tol"}
_SCORING = {"test_attack_steps", "audit_samples", "score"}
_MACHINE = {"checkpoint_every", "device", "workers", "backbone"}  # the last is judged by its weights
_FILES = {
    "data",
    "data_dir",
    "header",
    "sheet",
    "encoding",
    "decimal",
    "dates",
    "missing",
    "layout",
    "subset",
}  # judged by the data


def with_changes(settings: Mapping[str, Any], given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A stored plan, with the settings that the user has given now."""
    changes = {key: value for key, value in given.items() if (key, value) != ("precision", "auto")}
    for key, value in changes.items():
        if value != settings[key] and key not in _BUDGET | _SCORING | _MACHINE | _FILES:
            raise CheckpointError(
                f"The run in {folder} has {key}={settings[key]!r}, and this one {value!r}. "
                "Resume it with its own settings, or choose another folder."
            )
    if "minutes" in changes or "evaluations" in changes:  # a new budget, which an earlier limit must not cut short
        changes.setdefault("epochs", None)
    if "minutes" in changes and changes["minutes"] == settings["sized_for"]:
        changes.pop("evaluations", None)
    elif "minutes" not in changes and "evaluations" in changes:
        changes["sized_for"] = settings["minutes"]
    return {**settings, **changes}


def found_again(source: DataSource, record: Mapping[str, Any]) -> DataSource:
    """The source, with the data's absolute path if the run's relative path does not exist from here."""
    if source.data != record["source"] or not is_on_disk(source.data) or os.path.exists(source.data):
        return source
    return dataclasses.replace(source, data=record["path"])


def is_its_data(run: RunDescription, source: DataSource, fingerprint: str | None) -> bool:
    """Whether the values are the run's, or else the bytes are, and only a better reader has made others of them."""
    record = run.record
    if fingerprint is not None and fingerprint == record["fingerprint"]:
        return True
    if record["source_hash"] == UNKNOWN_HASH and Path(source.data).name == Path(record["source"]).name:
        logging.getLogger("torch_vrhalpern").warning(
            "This run kept no hash of %s, so it is taken to be unchanged. It is read as this release reads it.",
            source.data,
        )
        return True
    is_read_alike = all(getattr(source, name) == run.settings[name] for name in DATA_SETTINGS)
    return is_read_alike and record["source_hash"] is not None and record["source_hash"] == hash_of(source.data)


class DataChanged(CheckpointError, ValueError):
    pass


def data_changed(run: RunDescription, source: DataSource, how: str = "the content differs") -> DataChanged:
    return DataChanged(
        f"The data has changed: the run began on {run.record['path']}, and in {source.data} {how}. Resume the run on "
        "its own data, or choose another folder. To score the run on this data as it is, pass it as --data."
    )
