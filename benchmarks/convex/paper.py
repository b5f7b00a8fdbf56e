"""Figure 1 at the paper's length, and the other forms of its game. It needs numba."""

import tempfile
from pathlib import Path

from benchmarks.common import IMAGES, publish, table
from torch_vrhalpern.problems import ouyang_xu, policeman_and_burglar
from torch_vrhalpern.recipes.reproduce._config import ReproduceConfig
from torch_vrhalpern.recipes.reproduce._figure import PAPER_EPOCHS, drawn, reproduce
from torch_vrhalpern.recipes.reproduce._traces import Method, trace

UNTUNED, ITS_EPOCHS = "VRHalpern, untuned", 100_000  # it has no compiled loop


def at(curve, epochs):
    return next((f"{residual:.2g}" for spent, residual in curve if spent >= epochs), "not run")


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
        game, untuned = policeman_and_burglar(form=form), Method("VRHalpern", None)
        curves["matrix_game"][UNTUNED] = trace(game, untuned, PAPER_EPOCHS["game_epochs"], sampling)
        if not columns:
            curves["quadratic_program"][UNTUNED] = trace(ouyang_xu(), untuned, ITS_EPOCHS)
            drawn(curves).savefig(IMAGES / "figure1.png")
            for power in 4, 5, 6:
                columns[f"Program, 1e{power} epochs"] = [at(c, 10**power) for c in curves["quadratic_program"].values()]
        columns[f"Game, {form}, {sampling}"] = [at(curve, 5000) for curve in curves["matrix_game"].values()]
    publish("figure1", table(["Residual, seed 0", *columns], zip(curves["matrix_game"], *columns.values())))


if __name__ == "__main__":
    main()
