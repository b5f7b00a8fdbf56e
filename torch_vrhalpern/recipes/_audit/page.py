"""audit.html: one file, without scripts, in which users' text is only ever text."""

import base64
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .._run import plots
from .._run.pages import rendered
from .examples import Examples
from .words import NO_PROOF, PIXELS, attack_in_words, epsilon_in_words

_MOST_INPUTS = 30  # of a table, that are shown


def page_of(report: Any) -> bytes:
    """The page of an `AuditReport`."""
    examples, is_pixels = report._examples, report.units == PIXELS and report.norm == "linf"
    is_table = examples.clean.dim() == 2
    return rendered(
        __package__,
        "audit.html.jinja",
        report=report,
        attack=attack_in_words(report.as_dict()),
        no_proof=NO_PROOF,
        points=[(epsilon_in_words(epsilon, is_pixels), share) for epsilon, share in report.curve],
        curve=_embedded(_curve_picture(report, is_pixels)) if len(report.curve) > 1 else None,
        picture=None if is_table else _embedded(examples_picture(examples)),
        table=_examples_table(examples) if is_table else None,
    )


def _embedded(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _curve_picture(report: Any, is_pixels: bool) -> bytes:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes, (epsilons, shares) = figure.subplots(), zip(*report.curve)
    axes.plot(epsilons, shares, ".-", label="lighter attack")
    spread = [[max(0.0, report.robust - report.interval[0])], [max(0.0, report.interval[1] - report.robust)]]
    axes.errorbar(report.epsilon, report.robust, spread, fmt="o", capsize=4, label="full audit, with its interval")
    axes.set_xticks(epsilons, [epsilon_in_words(each, is_pixels) for each in epsilons], fontsize=8)
    axes.set(xlabel=f"epsilon ({report.norm})", ylabel="accuracy", ylim=(-0.02, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    axes.legend()
    return plots.png(figure)


def examples_picture(examples: Examples) -> bytes:
    clean, attacked = examples.clean.float(), examples.attacked.float()
    if examples.input_names:  # a table's rows are people's, so only the changes are shown
        return _changes_picture(_changes(examples))
    if clean.dim() != 4:
        return plots.png(plots.points_or_signals({"clean": clean, "attacked": attacked}))

    def captions(predictions: list[str]) -> list[str]:
        return [
            plots.drawable(label, "its class") + ("" if guess == label else f"\nas {plots.drawable(guess, 'another')}")
            for label, guess in zip(examples.labels, predictions)
        ]

    change = attacked - clean
    return plots.captioned(
        {
            "clean": (clean, captions(examples.clean_predictions)),
            "attacked": (attacked, captions(examples.predictions)),
            "change": (0.5 + change / (2 * change.abs().max().clamp(min=1e-12)), [""] * len(clean)),
        }
    )


def _changes(examples: Examples) -> list[tuple[str, list[float]]]:
    """Each input that the attack has moved, with its change in each named sample."""
    names = examples.input_names or [f"input {number}" for number in range(examples.clean.shape[1])]
    changes = (examples.attacked - examples.clean)[: len(examples.labels)]
    return [(name, each.tolist()) for name, each in zip(names, changes.T) if each.any()]


def _changes_picture(changes: list[tuple[str, list[float]]]) -> bytes:
    shown = changes[:_MOST_INPUTS]
    figure = Figure(figsize=(6, 1.2 + 0.3 * len(shown)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(range(len(shown)), [sum(map(abs, each)) / len(each) for _, each in shown])
    axes.bar_label(bars, fmt="%.4g", padding=3)
    axes.margins(x=0.15)
    axes.set_yticks(range(len(shown)), [name[:30] for name, _ in shown], parse_math=False)
    axes.set_xlabel("the attack's mean change, in each input's own units")
    axes.invert_yaxis()
    return plots.png(figure)


def _examples_table(examples: Examples) -> dict[str, Any]:
    """A column for each sample, and a row for each input that the attack has moved. It has only the changes."""
    moved = _changes(examples)
    rows = moved[:_MOST_INPUTS]
    return {
        "labels": examples.labels,
        "predictions": examples.predictions,
        "rows": rows,
        "more": len(moved) - len(rows),
    }
