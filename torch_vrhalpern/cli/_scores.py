"""Printing scores, each with the way in which it is better."""

from collections.abc import Mapping
from typing import Any

MISSED_TOLERANCE = 3  # the exit status
_LOWER = ("frechet_distance", "sliced_wasserstein", "objective", "seconds")
_NEITHER = {"nearest_training_sample": "far below real data means copying", "sample_evaluations": ""}


def _shown(value: float | None) -> str:
    return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def table(columns: Mapping[str, Mapping[str, float]]) -> str:
    """A row for each score of the first column."""
    rows = [["", *columns, ""]]
    for name in next(iter(columns.values())):
        better = _NEITHER.get(name, f"{'lower' if name in _LOWER else 'higher'} is better")
        rows.append([name, *(_shown(column.get(name)) for column in columns.values()), better])
    widths = [max(map(len, cells)) for cells in zip(*rows)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    return "\n".join(filter(None, lines))


def gan_table(scores: Mapping[str, Any]) -> str:
    nearest = scores["nearest_training_sample"]
    columns = {"averaged weights": scores["averaged"] | {"nearest_training_sample": nearest["samples"]}}
    if "last" in scores:
        columns["last weights"] = scores["last"]
    classes = {"classes_covered": scores["classes"]} if "classes" in scores else {}
    return table(columns | {"real data": scores["floor"] | classes | {"nearest_training_sample": nearest["real"]}})
