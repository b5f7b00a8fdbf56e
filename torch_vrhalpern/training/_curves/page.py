"""The layout of TensorBoard's custom scalars page."""

import re
from collections.abc import Collection, Sequence

from tensorboard.plugins.custom_scalar.layout_pb2 import Category, Chart, Layout, MultilineChartContent


def layout(players: Sequence[str], tags: Collection[str]) -> Layout:
    """The charts that show at least one of `tags`. `players` are the names that end tags."""
    means = {"The game": "residual/(denoised|floor)$"}
    means |= {name: f"residual/(denoised|floor)/{re.escape(name)}$" for name in players}
    categories = {
        # A page cannot ask for a log scale, so the logarithm is logged.
        "Exact residuals": {"log10 of the residual, against passes over the data": "log10_residual_by_passes/exact"},
        "Means of batch gradients, and their noise floors": means,
        "Balance and samples": {
            "Signal: near 1 at rest": "balance/signal",
            "Pace: a player's move over its size": "balance/pace",
            "The anchor's pull: it grows with this distance": "method/anchor_distance",
            "Scores; the pictures are in the Images tab": "score/",
        },
    }
    shown = {title: _charts(charts, tags) for title, charts in categories.items()}
    return Layout(category=[Category(title=title, chart=charts) for title, charts in shown.items() if charts])


def _charts(patterns: dict[str, str], tags: Collection[str]) -> list[Chart]:
    return [
        Chart(title=title, multiline=MultilineChartContent(tag=[f"^{pattern}"]))
        for title, pattern in patterns.items()
        if any(re.match(pattern, tag) for tag in tags)
    ]
