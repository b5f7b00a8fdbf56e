"""The result of `compare`: its curves, its table and its picture."""

import io
import math
import os
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checkpoint, _folder
from ._history import Measurement

_DECADES = (2, 4, 6)


@dataclass
class Study:
    """Printed, it is a table of the cost to each residual, as medians over the seeds.

    Attributes:
        histories: by the optimizer's name and then by seed, a list as in `FitResult.history`. A run that diverged ends
            in an infinite residual.
    """

    histories: dict[str, dict[int, list[Measurement]]]

    def cost(self, name: str, fraction: float) -> tuple[float, float]:
        """The passes and the seconds to this fraction of the first residual: medians, and infinite if not reached."""
        costs = [
            next(((p.passes, p.seconds) for p in run if p.residual <= fraction * run[0].residual), (math.inf, math.inf))
            for run in self.histories[name].values()
        ]
        passes, seconds = map(statistics.median, zip(*costs))
        return passes, seconds

    def __repr__(self) -> str:
        rows = [["Of the first residual", *(f"1e-{decade}" for decade in _DECADES), "Last residual"]]
        for name, runs in self.histories.items():
            costs = [self.cost(name, 10.0**-decade) for decade in _DECADES]
            cells = ["not reached" if p == math.inf else f"{p:,.0f} passes, {s:.3g} s" for p, s in costs]
            last = statistics.median(run[-1].residual for run in runs.values())
            rows.append([str(name), *cells, "diverged" if last == math.inf else f"{last:.1e}"])
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the residual against passes and seconds, with the seeds' median and range, and return the Figure.

        It is saved at `path`, whose ending gives the format.
        """
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.2), dpi=150, layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, unit, label in zip(panels, ("passes", "seconds"), ("Passes over the data", "Seconds")):
            lines = []
            for runs in self.histories.values():
                costs, residuals = _on_one_grid(list(runs.values()), unit)
                lines += axes.semilogy(costs, np.median(residuals, 0))
                axes.fill_between(costs, residuals.min(0), residuals.max(0), alpha=0.2, linewidth=0)
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
        panels[0].set_ylabel("Residual")
        first = max(run[0].residual for runs in self.histories.values() for run in runs.values())
        if panels[0].get_ylim()[1] > 1000 * first > 0:  # a run that diverges must not flatten the others
            least = min(p.residual for runs in self.histories.values() for r in runs.values() for p in r if p.residual)
            panels[0].set_ylim(least / 3, 1000 * first)
        names = [str(name).replace("$", r"\$") for name in self.histories]
        figure.legend(lines, names, loc="outside upper center", ncols=min(4, len(names)), frameon=False)
        if path is not None:
            file, content = _folder.local(path), io.BytesIO()
            figure.savefig(content, format=file.suffix[1:] or "png")
            _checkpoint.write_file(file, content.getvalue())
        return figure


def _on_one_grid(runs: list[list[Measurement]], unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The costs up to where every run has got, and each run's residuals there, interpolated on a log scale."""
    shown = [[point for point in run if 0 < point.residual < math.inf] or run[:1] for run in runs]
    grid = np.array([getattr(point, unit) for point in min(shown, key=lambda run: getattr(run[-1], unit))])
    with np.errstate(divide="ignore"):
        logs = [np.interp(grid, [getattr(p, unit) for p in run], np.log([p.residual for p in run])) for run in shown]
    return grid, np.exp(logs)
