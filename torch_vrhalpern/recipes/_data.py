"""The recipes' data sets, by name or by path."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._files.arrays import Split, read_arrays
from .._files.folders import read_folder
from .._runtime import checks

RING_SIGMA = 0.05
_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
_INSTALLED = {"fashion-mnist": Path("/usr/share/datasets/fashion-mnist")}  # Debian's dataset-fashion-mnist


@dataclasses.dataclass(frozen=True)
class Data:
    """Images of shape (N, C, H, W) from 0 to 1, or vectors of shape (N, D). Labels count from 0."""

    inputs: Tensor
    labels: Tensor | None = None
    test_inputs: Tensor | None = None
    test_labels: Tensor | None = None
    is_ring: bool = False

    @property
    def is_images(self) -> bool:
        return self.inputs.dim() == 4

    @property
    def classes(self) -> int:
        return 1 + max((int(each.max()) for each in (self.labels, self.test_labels) if each is not None), default=-1)


def ring_centres() -> Tensor:
    angles = torch.arange(8) * math.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1)


def load_data(source: str, data_dir: str = "~/.cache/torch-vrhalpern", image_size: int | None = None) -> Data:
    if source == "ring":
        labels = torch.arange(16384) % 8
        noise = torch.randn(len(labels), 2, generator=torch.Generator().manual_seed(0))
        return Data(ring_centres()[labels] + RING_SIGMA * noise, labels, is_ring=True)
    path = Path(source).expanduser()
    if source == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        splits = [Split(digits.images / 16, digits.target)]
    elif source in _INSTALLED and _INSTALLED[source].is_dir():
        splits = read_folder(_INSTALLED[source], image_size)
    elif source in _TORCHVISION:
        splits = _download(source, Path(data_dir).expanduser())
    elif path.is_dir():
        splits = read_folder(path, image_size)
    elif path.is_file():
        splits = read_arrays(path)
    else:
        names = ["digits", "ring", *_TORCHVISION]
        raise FileNotFoundError(
            f"data is {source!r}, which is neither a file, a folder nor a known name."
            f"{checks.suggestion(source, names)} The names are {', '.join(names)}."
        )
    return _assemble(source, splits, image_size)


def _download(name: str, folder: Path) -> list[Split]:
    import torchvision

    try:
        parts = [getattr(torchvision.datasets, _TORCHVISION[name])(folder, t, download=True) for t in (True, False)]
    except (OSError, RuntimeError, EOFError) as error:
        package = " On Debian or Ubuntu, `apt-get install dataset-fashion-mnist` is enough." * (name in _INSTALLED)
        raise OSError(
            f"Could not download {name} into {folder} ({' '.join(str(error).split())[:200]}). Point at local files: "
            "--data_dir for an existing torchvision folder, or --data for a folder of IDX files, a folder of images, "
            f"or a .npy or .npz file.{package}"
        ) from error
    return [Split(np.asarray(part.data), np.asarray(part.targets)) for part in parts]


def _assemble(source: str, splits: list[Split], image_size: int | None) -> Data:
    for split in splits:
        _check(source, split, splits[0])
    first = splits[0].inputs
    low, high = float(first.min()), float(first.max())
    if low >= 0 and high <= 255 and (high <= 1 or first.dtype == np.uint8):
        low, high = 0, 1 if high <= 1 else 255
    inputs = [torch.from_numpy(np.array(split.inputs, dtype=np.float32, order="C")) for split in splits]
    if first.ndim > 2:
        inputs = [_resized(_channels_first(x).sub_(low).div_(high - low or 1).clamp_(0, 1), image_size) for x in inputs]
    labels: list[Tensor | None] = [None] * len(splits)
    if all(split.labels is not None for split in splits):
        given = [_one_per_sample(split.labels) for split in splits]  # type: ignore[arg-type]
        codes = np.unique(np.concatenate(given), return_inverse=True)[1]
        labels = list(torch.from_numpy(codes).long().split([len(each) for each in given]))
    return Data(inputs[0], labels[0], *((inputs[1], labels[1]) if len(splits) > 1 else ()))  # type: ignore[arg-type]


def _one_per_sample(labels: np.ndarray) -> np.ndarray:
    return labels.argmax(1) if labels.ndim == 2 and labels.shape[1] > 1 else labels.reshape(-1)


def _check(source: str, split: Split, first: Split) -> None:
    inputs, labels = split.inputs, split.labels
    channels_unknown = inputs.ndim == 4 and not {inputs.shape[1], inputs.shape[3]} & {1, 3, 4}
    if inputs.ndim not in (2, 3, 4) or len(inputs) < 2 or inputs.size == 0 or channels_unknown:
        problem = (
            f"has shape {inputs.shape}. Give two or more samples, as (N, D), (N, H, W), or with 1, 3 or 4 channels "
            "as (N, C, H, W) or (N, H, W, C)"
        )
    elif inputs.shape[1:] != first.inputs.shape[1:]:
        problem = f"has test samples of shape {inputs.shape[1:]}. Give them the training shape {first.inputs.shape[1:]}"
    elif inputs.dtype.kind == "f" and not np.isfinite(inputs).all():
        problem = f"has NaN or infinity in sample {np.argwhere(~np.isfinite(inputs))[0][0]}. Remove or mend it"
    elif labels is not None and (labels.ndim not in (1, 2) or len(labels) != len(inputs)):
        problem = f"has {len(inputs)} samples and labels of shape {labels.shape}. Give one label per sample"
    elif labels is not None and labels.dtype.kind == "f" and (labels != np.round(labels)).any():
        problem = "has labels that are not whole numbers. Give class numbers or names"
    else:
        return
    raise ValueError(f"{source} {problem}.")


def _channels_first(images: Tensor) -> Tensor:
    if images.dim() == 3:
        return images[:, None]
    return images if images.shape[1] in (1, 3) or images.shape[3] not in (1, 3, 4) else images.permute(0, 3, 1, 2)


def _resized(images: Tensor, size: int | None) -> Tensor:
    if images.shape[1] == 4:  # transparency, over white
        images = images[:, :3] * images[:, 3:] + (1 - images[:, 3:])
    height, width = images.shape[2:]
    if size is None or height == width == size:
        return images.contiguous()
    side = min(height, width)
    square = images.narrow(2, (height - side) // 2, side).narrow(3, (width - side) // 2, side)
    return torch.nn.functional.interpolate(
        square, (size, size), mode="area" if size < side else "bilinear"
    ).contiguous()
