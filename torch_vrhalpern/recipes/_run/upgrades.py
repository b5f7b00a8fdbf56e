"""From the runs of earlier releases to today's description of a run.

Until format 5 a run stored its config, with some settings left to the defaults of its format. Each upgrade writes those
of its time into the config, and the last turns that into a plan. Nothing here may follow today's defaults.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

import yaml

from ..._runtime.formats import Format, Stored
from ...training import CheckpointError
from .own_files import CONFIG, METRICS

UNKNOWN_HASH = "unknown"  # of a run that kept none, and whose files a later reader may read otherwise


def upgraded_metadata(path: Path, content: Stored) -> Stored | None:
    """Today's metadata for this checkpoint, or None if it is not a recipe's."""
    metadata = content["metadata"]
    if metadata.get("recipe") in ("gan", "robust") and "settings" in metadata:
        return RUN.upgraded(metadata)
    if metadata.get("recipe") not in ("gan", "robust"):
        metadata = _classifier_beside(path, content["game"])
        if metadata is None:
            return None
    if "data" not in metadata:
        metadata = metadata | {"data": _record_without_account(metadata, content["setup"])}
    if "table" in metadata:
        metadata = metadata | {"leaks": _verdict_beside(path, content["counts"]["steps"])}
    return RUN.upgraded(metadata, metadata["config"]["format"])


def _classifier_beside(path: Path, weights: Stored) -> Stored | None:
    """Release 0.1 kept a classifier's settings only in the config file."""
    mean = weights.get("model.0.mean", weights.get("model.1.mean"))
    if mean is None or not path.with_name(CONFIG).is_file():
        return None
    config = yaml.safe_load(path.with_name(CONFIG).read_bytes())
    config |= {f"optimizer.{key}": value for key, value in config.pop("optimizer").items()}
    # The linear model has flattened its samples, and takes any shape of that size.
    return {"recipe": "robust", "config": config, "shape": list(mean.shape)}


def _verdict_beside(path: Path, steps: int) -> bool | None:
    """Whether a table's model leaks was only in the metrics."""
    try:
        metrics = json.loads(path.with_name(METRICS).read_bytes())
        return metrics["privacy"]["leaks"] if metrics["steps"] == steps else None
    except (OSError, ValueError, KeyError):
        return None


def _record_without_account(metadata: Stored, setup: Stored) -> Stored:
    source = metadata["config"]["data"]
    samples = int((setup.get("data") or setup["dataset"]).split()[0])
    known = {"source": source, "path": source, "samples": samples, "shape": metadata["shape"], "units": [0.0, 1.0]}
    empty: Stored = {name: [] for name in ("class_names", "class_counts", "group_names", "notes")}
    return known | empty | dict.fromkeys(("fingerprint", "range", "columns"))


def _filled(metadata: Stored, **by_recipe: Stored) -> Stored:
    config = metadata["config"]
    absent = {key: value for key, value in by_recipe[metadata["recipe"]].items() if config.get(key) is None}
    return metadata | {"config": config | absent}


_WITHOUT_EXTRAS = {"dense_layer": False, "r1_r2": 0.0, "augment": 0.0, "conditional": False}


def _to_2(metadata: Stored) -> Stored:
    solver = "inexact-halpern" if metadata["config"]["model"] == "worst-group" else "curvature"
    return _filled(
        metadata,
        gan=_WITHOUT_EXTRAS,
        robust={
            "dense_layer": False,
            "average": False,
            "solver": solver,
            "loss": "pgd",
            "trades_weight": 6.0,
            "awp": 0.0,
        },
    )


def _to_3(metadata: Stored) -> Stored:
    is_dcgan = metadata["config"]["model"] == "dcgan"
    if is_dcgan:
        metadata = metadata | {"config": metadata["config"] | {"batch_norm": True}}
    return _filled(metadata, gan={} if is_dcgan else _WITHOUT_EXTRAS, robust={"relative_epsilon": False})


def _to_4(metadata: Stored) -> Stored:
    shared = {"precision": "float32", "workers": 0, "optimizer.weight_decay": 0.0}
    gan: dict[str, Any] = {
        "r1_r2": _penalty_by_size(metadata["shape"]) * (10 if metadata["shape"][0] > 1 else 1),
        "flip": False,
    }
    robust = {"attack": "pgd", "attack_pull": 0.3, "ramp": 0, "shift": 0, "flip": False, "watch": False}
    record = metadata["data"]
    if record["fingerprint"] is None or not re.search(
        r"\.np[yz]$|^(digits|ring|a Dataset)$", record["source"], re.IGNORECASE
    ):
        record = record | {"source_hash": UNKNOWN_HASH}
    if "table" in metadata:  # whose held-out rows were not chosen by person
        gan["protect"] = False
        record = {"protections": ["Nothing is protected, so samples may hold real people's values."]} | record
        metadata = metadata | {"table": metadata["table"] | {"person": None}}
    return _filled(metadata | {"data": record}, gan=shared | gan, robust=shared | robust)


def _penalty_by_size(shape: list[int]) -> float:
    return 0.5 * max(1, math.prod(shape[1:]) / 28**2)


def _to_5(metadata: Stored) -> Stored:
    config, users = _OPEN | metadata["config"], metadata.get("networks", {})
    if metadata["recipe"] == "robust":
        facts = _of_classifier(config, users)
    else:
        facts = _of_gan(config, users, metadata["data"], is_table="table" in metadata)
    if "ending" in users:
        users = {"model": users["model"], "endings": [users["ending"]] * 2}
    dropped = ("format", "optimizer.relative", "dense_layer", "attack_categories")
    record: Stored = {"source_hash": None} | {key: value for key, value in metadata["data"].items() if key != "format"}
    if any("lines that begin with '# '" in note for note in record.get("notes", ())):  # which may be rows
        record["source_hash"] = UNKNOWN_HASH
    if "table" in metadata or record["columns"]:
        facts["protect"] = bool(config["protect"]) and "table" in metadata
        facts["encoding"] = "cp1252" if any("Windows-1252" in note for note in record["notes"]) else None
    return {
        "recipe": metadata["recipe"],
        "settings": {key: value for key, value in (config | facts).items() if key not in dropped},
        "record": record,
        "user_networks": users,
        "table": metadata.get("table"),
        "handover": {"leaks": metadata["leaks"], "kept_step": None, "earlier": {}} if "table" in metadata else {},
    }


def _none_for(names: str) -> Stored:
    return dict.fromkeys(names.split())


_OPEN = _none_for(
    "encoding person protect unprotected "
    "label group ignore missing header sheet decimal layout subset dates keep_shape transparency minutes fade sized_for"
)


def _of_gan(config: Stored, users: Stored, record: Stored, is_table: bool) -> Stored:
    config = (
        _none_for("kinds rules no_rules holdout whiten batch_norm backbone warm_steps start_from features") | config
    )
    shape, hidden, is_soap = record["shape"], config["hidden"], config["optimizer.name"] == "vrhalpern-soap"
    name = "table" if is_table else "dcgan-batch-norm" if config["batch_norm"] else config["model"]
    latent = config["latent"] or (32 if is_table else min(64 if name == "dcgan" else 32, math.prod(shape)))
    sizes = {"hidden": hidden} | ({"dense_layer": bool(config["dense_layer"])} if name.startswith("dcgan") else {})
    networks = {
        "generator": {"name": name, "arguments": sizes | {"latent": latent}},
        "critic": {"name": name, "arguments": sizes | {"spectral_norm": config["spectral_norm"]}},
    }
    r1_r2 = _penalty_by_size(shape) if config["r1_r2"] is None else config["r1_r2"]
    is_small = len(shape) == 3 and record["samples"] < 5000
    ratio = {"table": 0.8, "dcgan": 1.0}.get(name, 0.5 if r1_r2 else 0.25 if is_small else 1.0)
    is_whitened = name == "dcgan" and not users
    return config | {
        "networks": {role: network for role, network in networks.items() if role not in users},
        "latent": config["latent"] if "generator" in users else latent,
        "r1_r2": r1_r2,
        "augment": (0.3 if record["samples"] < 1000 else 0.0) if config["augment"] is None else config["augment"],
        "optimizer.lr": config["optimizer.lr"] or (3e-3 if is_soap else 2e-3),
        "critic_lr_ratio": config["critic_lr_ratio"] or (None if is_soap else ratio),
        "score": True,
        "is_whitened": is_whitened,
        "penalised_batches": 1 / 16 if is_whitened else 1.0,
        "has_opacity": len(shape) == 3 and shape[0] == 4 and not users and config["data"] != "a Dataset",
    }


def _of_classifier(config: Stored, users: Stored) -> Stored:
    config = _none_for("fixed audit_samples activation") | config
    name, hidden, dense_layer = config["model"], config["hidden"], bool(config["dense_layer"])
    arguments = {
        "mlp": {"hidden": hidden},
        "cnn": {"hidden": hidden, "dense_layer": dense_layer},
        "resnet": {"hidden": hidden, "dense_layer": dense_layer, "activation": config["activation"] or "silu"},
    }
    network = {"name": name if name in arguments else "linear", "arguments": arguments.get(name, {})}
    return config | {
        "networks": {} if users else {"model": network},
        "optimizer.lr": config["optimizer.lr"] or (0.05 if config["optimizer.name"] == "sgd" else 3e-3),
        "attack_steps": config["attack_steps"] or 1,  # these three stayed open for the linear model
        "shift": config["shift"] or 0,
        "flip": bool(config["flip"]),
    }


RUN = Format("run", [_to_2, _to_3, _to_4, _to_5], CheckpointError)
