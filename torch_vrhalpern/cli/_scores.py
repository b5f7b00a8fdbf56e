"""Printing scores, each with the way in which it is better."""

from collections.abc import Mapping
from typing import Any

from ..recipes._data.text.strings import printable

MISSED_TOLERANCE = 3  # the exit status
_LOWER = ("frechet_distance", "fid", "kid", "sliced_wasserstein", "column_error", "objective", "seconds")
_NEITHER = {
    "nearest_training_sample": "far below real data means copying",
    **dict.fromkeys(("detector", "membership"), "0.5 is best"),
    **dict.fromkeys(
        ("copies", "nearness", "exact_copies", "near_copies", "identifying_copies"), "far above real data means copying"
    ),
    "sample_evaluations": "",
}


def _shown(value: float | None) -> str:
    return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def table(columns: Mapping[str, Mapping[str, float]]) -> str:
    """A row for each score of the first column."""
    rows = [["", *columns, ""]]
    for name in next(iter(columns.values())):
        better = _NEITHER.get(name, f"{'lower' if name in _LOWER else 'higher'} is better")
        rows.append([name, *(_shown(column.get(name)) for column in columns.values()), better])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    return "\n".join(filter(None, lines))


def group_table(metrics: Mapping[str, Any]) -> str:
    titles = {"ours": "worst-group", "plain": "plain", "majority": "majority guess"}
    rates = list(next(iter(metrics["groups"].values()))["ours"])
    rows = [["group", "samples", "training", *rates]]
    for name, group in metrics["groups"].items():
        for who, title in titles.items():
            first = [printable(name), f"{group['samples']:,}"] if who == "ours" else ["", ""]
            rows.append(
                [*first, title, *("" if group[who][rate] is None else f"{group[who][rate]:.3f}" for rate in rates)]
            )
    positive = f"\nThe positive class is {metrics['positive_class']!r}." if "positive_class" in metrics else ""
    return f"\n{_aligned(rows)}{positive}"


def gan_table(scores: Mapping[str, Any]) -> str:
    from ..recipes.gan._task import shown_scores  # which `solve` has no need to load

    parts = {"averaged weights": "averaged", "last weights": "last", "earlier weights": "earlier", "real data": "floor"}
    columns = {title: shown_scores(scores, part) for title, part in parts.items() if part in scores}
    if "classes" in scores:
        columns["real data"]["classes_covered"] = scores["classes"]
    predicted = f"\nUtility is in predicting {scores['predicted_column']!r}." if "utility" in scores["averaged"] else ""
    features = [f"\nThe features of {names}: {which}." for names, which in scores.get("features", {}).items()]
    privacy = f"\n{printable(scores['privacy']['verdict'])}" if "privacy" in scores else ""
    if scores.get("kept") not in (None, "averaged"):
        privacy += f"\n`sample` and `export` give the {scores['kept']} weights, of step {scores['kept_step']:,}."
    return table(columns) + predicted + "".join(features) + privacy
