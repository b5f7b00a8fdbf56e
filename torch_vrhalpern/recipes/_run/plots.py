"""The pictures of a run. Figures are made without pyplot, so no display or global backend is involved."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import EngFormatter
from PIL.Image import Resampling
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor

from ...training._picture import to_picture
from .._data.transparency import over

_MARGIN = 120  # pixels, for a name


def grid(images: Tensor, columns: int | None = None) -> Tensor:
    """Tile images with values from 0 to 1, enlarging small ones without blur."""
    from torchvision.utils import make_grid

    images = as_colours(images)
    zoom = math.ceil(48 / max(images.shape[2:]))
    large = _on_checks(images.clamp(0, 1)).repeat_interleave(zoom, 2).repeat_interleave(zoom, 3)
    return make_grid(large, columns or math.ceil(math.sqrt(len(images))), padding=3, pad_value=0.35)


def named_rows(images: Tensor, names: Mapping[int, str]) -> Tensor:
    """Tile images in one row for each class, with its name beside it."""
    tiles = grid(images, len(images) // len(names))
    height, width = tiles.shape[1:]
    figure = Figure(figsize=((width + _MARGIN) / 100, height / 100), dpi=100)
    figure.figimage(tiles.permute(1, 2, 0).numpy(), _MARGIN, 0, origin="upper")
    for row, (number, name) in enumerate(names.items()):
        place = (_MARGIN - 6) / (width + _MARGIN), 1 - (row + 0.5) / len(names)
        figure.text(*place, drawable(name, f"class {number}"), ha="right", va="center", fontsize=9)
    return as_tensor(figure)


def as_colours(images: Tensor) -> Tensor:
    """Images that can be shown. If their channels are not grey, RGB or RGBA, the first channel is used."""
    return images if images.shape[-3] in (1, 3, 4) else images[..., :1, :, :]


def _on_checks(images: Tensor) -> Tensor:
    """Transparency is shown as a grey chequerboard."""
    rows, columns = (torch.arange(side, device=images.device) // 4 for side in images.shape[-2:])
    return over(images, 0.55 + 0.1 * ((rows[:, None] + columns) % 2))


def png(image: Tensor | Figure) -> bytes:
    file = io.BytesIO()
    if isinstance(image, Figure):
        image.savefig(file, format="png")
    else:
        to_picture(image).save(file, "PNG")
    return file.getvalue()


def gif(images: Tensor) -> bytes:
    """The images as the frames of a loop, enlarged to be seen."""
    zoom = math.ceil(192 / max(images.shape[2:]))
    frames = [to_picture(image) for image in _on_checks(as_colours(images).clamp(0, 1))]
    first, *rest = (frame.resize((zoom * frame.width, zoom * frame.height), Resampling.BICUBIC) for frame in frames)
    first.save(file := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=60, loop=0)
    return file.getvalue()


def drawable(name: str, substitute: str, most: int = 14) -> str:
    """A name from a user's file as matplotlib will draw it, without taking it for mathematics."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    if not name.isprintable() or not all(ord(letter) in letters for letter in name):
        return substitute
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def scatter(sets: Mapping[str, Tensor]) -> Tensor:
    """A picture of the first two coordinates of each set of vectors."""
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, points in sets.items():
        shown = points[:2000].cpu()
        second = shown[:, 1] if shown.shape[1] > 1 else torch.linspace(0, 1, len(shown))
        axes.scatter(shown[:, 0].tolist(), second.tolist(), s=4, alpha=0.4, linewidths=0, label=name)
    figure.legend(markerscale=4, loc="outside upper center", ncols=len(sets), frameon=False)
    return as_tensor(figure)


def signals(sets: Mapping[str, Tensor]) -> Tensor:
    """A row for each set of shape (N, channels, ...): a few channels as curves, and many as a heat map."""
    count = min(6, *map(len, sets.values()))
    figure = Figure(figsize=(1.8 * count, 1.6 * len(sets)), layout="constrained")
    panels = figure.subplots(len(sets), count, squeeze=False, sharex=True, sharey=True)
    for row, (name, samples) in zip(panels, sets.items()):
        for axes, sample in zip(row, samples[:count].flatten(2).cpu().numpy()):
            if len(sample) <= 8:
                axes.plot(sample.T, linewidth=0.8)
            else:
                axes.imshow(sample, aspect="auto", cmap="gray")
        row[0].set_ylabel(name)
    return as_tensor(figure)


def points_or_signals(sets: Mapping[str, Tensor]) -> Tensor:
    """A picture of samples that are not images."""
    return (scatter if next(iter(sets.values())).dim() == 2 else signals)(sets)


def as_tensor(figure: Figure) -> Tensor:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1) / 255


def captioned(rows: Mapping[str, tuple[Tensor, Sequence[str]]]) -> bytes:
    """Named rows of images, each image with a caption."""
    count = len(next(iter(rows.values()))[0])
    figure = Figure(figsize=(count + 0.4, 1.35 * len(rows)), layout="constrained")
    for line, (name, (images, captions)) in zip(figure.subplots(len(rows), count, squeeze=False), rows.items()):
        for axes, image, caption in zip(line, images.cpu(), captions):
            pixels = _on_checks(as_colours(image).clamp(0, 1))
            axes.imshow(pixels.permute(1, 2, 0).squeeze(2).numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[])
            axes.set_title(caption, fontsize=8)
        line[0].set_ylabel(name)
    return png(figure)


class ScoreCurve(NamedTuple):
    """A logged score to draw beside the residual, and the value that real data gets."""

    name: str
    label: str
    floor: float | None
    is_log: bool = True


def logged(folder: Path) -> Callable[[str], tuple[list[int], list[float]]]:
    """A function from a tag to its steps and values in a run's event files."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 1}).Reload()

    def curve(tag: str) -> tuple[list[int], list[float]]:
        points = events.Scalars(tag) if tag in events.Tags()["scalars"] else []
        return [point.step for point in points], [point.value for point in points]

    return curve


def residual_plot(folder: Path, score: ScoreCurve | None = None) -> bytes:
    """Drawn from the event files, so that it covers the steps before a resume."""
    curve = logged(folder)

    def draw(axes: Axes, tag: str, style: str, **options: Any) -> None:
        if curve(tag)[0]:
            axes.plot(*curve(tag), style, **options)

    figure = Figure(figsize=(6.4 if score is None else 11, 4), layout="constrained")
    panels = figure.subplots(1, 1 if score is None else 2, squeeze=False)[0]
    if score is None:
        draw(panels[0], "residual_by_samples/estimate", "-", linewidth=0.6, label="estimate, from batches")
        draw(panels[0], "residual_by_samples/exact", ".-", label="exact, from full passes")
        panels[0].set(xlabel="sample evaluations", ylabel="residual")
    else:
        draw(panels[0], f"score/{score.name}", ".-", label="averaged generator")
        if score.floor:
            panels[0].axhline(score.floor, color="grey", linestyle="--", label="real data")
        panels[0].set(xlabel="steps", ylabel=score.label, title="The samples: lower is better")
        draw(panels[1], "residual/estimate", "-", color="lightgrey", linewidth=0.6, label="one batch's gradient")
        draw(panels[1], "residual/denoised", ".-", markersize=3, label="denoised")
        draw(panels[1], "residual/floor", "--", label="its noise floor")
        panels[1].set(xlabel="steps", ylabel="residual", title="A healthy residual comes to rest near its floor")
    for axes in panels:
        axes.set_yscale("log" if score is None or score.is_log or axes is panels[-1] else "linear")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend()
    return png(figure)
