"""A program written against a release keeps working: its names, signatures, flags and config keys are all there."""

import json
import pkgutil

import pytest
from public_surface import MODULES, RECORDS, current

import torch_vrhalpern

# The upgrade notes explain each of these. Stored configs and runs keep the defaults that they had.
CHANGED_DEFAULTS = [
    ("calls", name, "__init__", argument, "default")
    for name, argument in [
        ("OptimizerConfig", "name"),
        ("GanConfig", "format"),
        ("GanConfig", "model"),
        ("GanConfig", "loss"),
        ("GanConfig", "evaluations"),
        ("GanConfig", "batch_size"),
        ("RobustConfig", "format"),
        ("RobustConfig", "ridge"),
        ("RobustConfig", "model"),
        ("RobustConfig", "attack_steps"),
        ("VRHalpernAdam", "variance_reduction"),
        ("VRHalpernSOAP", "betas"),
        ("VRHalpernSOAP", "rank"),
    ]
] + [("calls", "solve", "tol", "default"), ("flags", "vrhalpern solve", "--tol", "default")]


def breaks(released, now, path=()):
    """What `now` has lost or changed, and the arguments that it newly requires."""
    if not isinstance(released, dict):
        became_positional = path[-1] == "position" and released is None
        return [] if released == now or became_positional else [path]
    found = []
    for key, value in released.items():
        found += breaks(value, now[key], (*path, key)) if key in now else [(*path, key)]
    for key in now.keys() - released.keys():
        if isinstance(now[key], dict) and now[key].keys() in ({"position"}, {"choices"}):  # it has no default
            found.append((*path, key))
    return found


@pytest.mark.parametrize("record", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_nothing_released_is_lost_or_changed(record):
    assert [path for path in breaks(json.loads(record.read_text()), current()) if path not in CHANGED_DEFAULTS] == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ({"a": {"position": 0, "default": "1"}, "b": {"position": 1, "default": "2"}}, []),
        ({}, [("a",)]),
        ({"a": {"position": None, "default": "1"}}, [("a", "position")]),
        ({"a": {"position": 0, "default": "2"}}, [("a", "default")]),
        ({"a": {"position": 0, "default": "1"}, "b": {"position": None}}, [("b",)]),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert breaks({"a": {"position": 0, "default": "1"}}, now) == broken


def test_no_module_becomes_public_by_accident():
    names = [module.name for module in pkgutil.walk_packages(torch_vrhalpern.__path__, "torch_vrhalpern.")]
    public = {name.removeprefix("torch_vrhalpern") for name in names if "._" not in name}
    folders = {
        f".recipes.{name}" for name in ("gan", "gan.pictures", "tables", "robust", "reproduce")
    }  # which export nothing
    assert public | {""} == {*MODULES, *folders}
