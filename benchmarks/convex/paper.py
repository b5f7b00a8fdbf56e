"""Figure 1 at the paper's length, and the other forms of its game. It needs numba."""

import shutil
import tempfile
from pathlib import Path

from benchmarks.common import IMAGES, publish, table
from torch_vrhalpern.recipes.reproduce._config import ReproduceConfig
from torch_vrhalpern.recipes.reproduce._figure import PAPER_EPOCHS, reproduce


def at(curve, epochs):
    return f"{next((residual for spent, residual in curve if spent >= epochs), curve[-1][1]):.2g}"


def main():
    columns = {}
    for form, sampling in (
        ("classic", "uniform"),
        ("classic", "importance"),
        ("signed", "uniform"),
        ("signed", "importance"),
    ):
        lengths = PAPER_EPOCHS | ({"program_epochs": 1} if columns else {})
        with tempfile.TemporaryDirectory() as folder:
            curves = reproduce(ReproduceConfig(form=form, sampling=sampling, restarts=True, **lengths), Path(folder))
            if not columns:
                shutil.copy(Path(folder, "figure1.png"), IMAGES)
                for name, epochs in ("1e5", 1e5), ("1e6", 1e6):
                    columns[f"Program, {name} epochs"] = [at(c, epochs) for c in curves["quadratic_program"].values()]
        columns[f"Game, {form}, {sampling}"] = [at(curve, 5000) for curve in curves["matrix_game"].values()]
    publish("figure1", table(["Residual, seed 0", *columns], zip(curves["matrix_game"], *columns.values())))


if __name__ == "__main__":
    main()
