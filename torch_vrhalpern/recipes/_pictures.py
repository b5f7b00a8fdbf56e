"""The pictures of a run. Figures are made without pyplot, so no display or global backend is involved."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor

from ..training._event_file import to_picture


def grid(images: Tensor, columns: int | None = None) -> Tensor:
    """Tile images with values from 0 to 1, enlarging small ones without blur."""
    from torchvision.utils import make_grid

    zoom = math.ceil(48 / max(images.shape[2:]))
    large = images.clamp(0, 1).repeat_interleave(zoom, 2).repeat_interleave(zoom, 3)
    return make_grid(large, columns or math.ceil(math.sqrt(len(images))), padding=3, pad_value=0.35)


def save_image(image: Tensor, path: Path) -> None:
    to_picture(image).save(path)


def scatter(sets: Mapping[str, Tensor]) -> Tensor:
    """A picture of the first two coordinates of each set of vectors."""
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, points in sets.items():
        shown = points[:2000].cpu()
        second = shown[:, 1] if shown.shape[1] > 1 else torch.linspace(0, 1, len(shown))
        axes.scatter(shown[:, 0].tolist(), second.tolist(), s=4, alpha=0.4, linewidths=0, label=name)
    figure.legend(markerscale=4, loc="outside upper center", ncols=len(sets), frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1) / 255


def save_rows(rows: Mapping[str, tuple[Tensor, Sequence[str]]], path: Path) -> None:
    """Named rows of images, each image with a caption."""
    count = len(next(iter(rows.values()))[0])
    figure = Figure(figsize=(count + 0.4, 1.25 * len(rows)), layout="constrained")
    for line, (name, (images, captions)) in zip(figure.subplots(len(rows), count, squeeze=False), rows.items()):
        for axes, image, caption in zip(line, images.cpu(), captions):
            axes.imshow(image.clamp(0, 1).permute(1, 2, 0).squeeze(2).numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[])
            axes.set_title(caption, fontsize=9)
        line[0].set_ylabel(name)
    figure.savefig(path)


def save_residual_plot(folder: Path, path: Path) -> None:
    """Drawn from the event files, so that it covers the steps before a resume."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 1}).Reload()
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for kind, label, style in (("estimate", "estimate, from batches", "-"), ("exact", "exact, from full passes", ".-")):
        if f"residual_by_samples/{kind}" in events.Tags()["scalars"]:
            points = events.Scalars(f"residual_by_samples/{kind}")
            width = 0.6 if kind == "estimate" else 1.5
            axes.plot([p.step for p in points], [p.value for p in points], style, linewidth=width, label=label)
    axes.set(xlabel="sample evaluations", ylabel="residual", yscale="log")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)
