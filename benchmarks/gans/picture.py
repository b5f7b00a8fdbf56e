"""The picture of our samples beside the baseline's."""

import torch
from matplotlib.figure import Figure

from benchmarks.common import IMAGES
from benchmarks.gans.loop import data_of


def draw(samples_by_task, titles):
    from torchvision.utils import make_grid  # here, as every worker imports this file

    figure = Figure(figsize=(12, 6.4), layout="constrained")
    for column, (task, samples) in zip(figure.subplots(3, len(titles)).T, samples_by_task.items()):
        real = data_of(task).inputs[: len(next(iter(samples.values())))]
        for axes, (name, shown) in zip(column, ({titles[task]: real} | samples).items()):
            shown = torch.as_tensor(shown)
            if task == "ring":
                axes.scatter(shown[:, 0], shown[:, 1], s=2, linewidths=0)
                axes.set(aspect="equal", xlim=(-2.4, 2.4), ylim=(-2.4, 2.4))
            else:
                axes.imshow(make_grid(shown.clamp(0, 1), 6, padding=1)[0], cmap="gray", interpolation="nearest")
            axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(IMAGES / "gan-benchmark.png", dpi=80)
