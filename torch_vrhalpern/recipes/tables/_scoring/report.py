"""report.html: one file, without scripts, in which users' text is only ever text."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..._data.text.strings import listed
from ..._run.pages import rendered
from .._coding.schema import Schema
from .._rows import Rows
from .charts import Bins, binned, closest_pairs, joint_shares
from .scores import Scorer, column_error

Curves = dict[str, tuple[list[int], list[float]]]

_MEANINGS = {
    "detector": "The AUC of boosted trees in telling these rows from held-out ones. 0.5 is best: they cannot.",
    "column_error": "How far each column's distribution is from the real one, on average. Fewer rows give more noise.",
    "utility": "How well trees that learned from these rows predict {target} in held-out rows, as {measure}.",
    "nearness": "The share of rows nearer to a training row than to as many held-out rows. 0.5 means no copying.",
    "exact_copies": "The share of rows that equal a training row, apart from columns whose values are invented.",
    "identifying_copies": "The share of rows with values that only one to four training people have, in {group}. Of "
    "all groups of columns that were tried, this one is furthest above chance. "
    "Beside it is what real rows or a generator that knew nobody would get.",
    "membership": "The AUC of telling training people from held-out ones, by how near they lie to these rows. 0.5 is "
    "guessing.",
    "near_copies": "The share of rows as near to a training row as the closest 5% of those are to each other.",
}
_OF_PRIVACY = ("exact_copies", "identifying_copies", "membership", "nearness", "near_copies")
_OF_FIDELITY = ("detector", "column_error", "utility")
_CURVES = {
    "score/detector": "Detector AUC, with fewer trees than above",
    "score/column_error": "Column error, on fewer rows than above",
    "residual/estimate": "Residual: the size of a batch's gradient",
    "residual/denoised": "Residual, with the batches' noise averaged out",
}


def curves_of(logged: Callable[[str], tuple[list[int], list[float]]]) -> Curves:
    curves = {tag: curve for tag in _CURVES if len((curve := logged(tag))[0]) > 1}
    if "residual/denoised" in curves:  # a small table's run is too short to have it
        curves.pop("residual/estimate", None)
    return {_CURVES[tag]: curve for tag, curve in curves.items()}


def report_html(
    schema: Schema, record: dict[str, Any], scorer: Scorer, synthetic: Rows, scores: dict[str, Any], curves: Curves
) -> bytes:
    examples = schema.fields([values[: 0 if scores["privacy"]["leaks"] else 8] for values in synthetic], seed=0)
    return rendered(
        __package__,
        "report.html.jinja",
        record=record,
        source=re.split(r"[/\\]", record["source"])[-1],
        privacy=scores["privacy"],
        risks=list(_scores(scorer, scores, _OF_PRIVACY)),
        scores=list(_scores(scorer, scores, _OF_FIDELITY)),
        columns=list(_columns(schema, record, scorer.real, synthetic)),
        pairs=list(_pairs(schema, scorer, synthetic)),
        curves=[_curve(title, *curve) for title, curve in curves.items()],
        names=schema.names,
        examples=list(zip(*(form.spell(values) for _, form, values in examples))),
    )


def _scores(scorer: Scorer, scores: dict[str, Any], names: Iterable[str]) -> Iterator[dict[str, Any]]:
    target, group = scorer.columns[scorer.target or 0], listed(scores["privacy"]["identifying_columns"], 6)
    measure = "R squared" if target.is_ordered else "an AUC"
    for name in names:
        if name in scores["averaged"]:
            form = ".3f" if name in ("detector", "utility", "nearness", "membership") else ".1%"
            yield {
                "name": name.replace("_", " ").capitalize(),
                "synthetic": format(scores["averaged"][name], form),
                "real": format(scores["floor"][name], form) if name in scores["floor"] else "",
                "meaning": _MEANINGS[name].format(target=target.name, measure=measure, group=group),
            }


def _columns(schema: Schema, record: dict[str, Any], real: Rows, synthetic: Rows) -> Iterator[dict[str, Any]]:
    for column, (_, about), first, second in zip(schema.columns, record["kinds"], real, synthetic):
        bins = binned(column, first, second, 24)
        shares = bins.shares()
        yield {
            "name": column.name,
            "about": about,
            "error": column_error(column, first, second),
            "is_ordered": column.is_ordered and len(bins.labels) > 8,
            "bars": list(zip(bins.labels, *shares)),
            "tallest": np.max(shares),
        }


def _pairs(schema: Schema, scorer: Scorer, synthetic: Rows) -> Iterator[dict[str, Any]]:
    """Columns that a rule sets are left out, as their ties are exact."""
    numbers = [n for n in scorer.compared if not schema.is_replaced(n)]
    numbers = numbers if len(numbers) > 1 else scorer.compared
    bins: dict[int, Bins] = {n: binned(schema.columns[n], scorer.real[n], synthetic[n], 10, True) for n in numbers}
    for across, down in closest_pairs(bins, 6):
        shares = joint_shares(bins[across], bins[down])
        yield {
            "across": schema.names[across],
            "down": schema.names[down],
            "across_labels": bins[across].labels,
            "down_labels": bins[down].labels,
            "maps": dict(zip(("real", "synthetic"), shares)),
            "fullest": np.max(shares),
            "error": np.abs(shares[0] - shares[1]).sum() / 2,
        }


def _curve(title: str, steps: list[int], values: list[float]) -> dict[str, Any]:
    low, high = min(values), max(values)
    points = [
        (300 * step / steps[-1], 115 - 110 * (value - low) / (high - low or 1)) for step, value in zip(steps, values)
    ]
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return {"title": title, "line": line, "low": low, "high": high, "steps": steps[-1]}
