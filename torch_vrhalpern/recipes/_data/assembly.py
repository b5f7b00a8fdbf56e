"""From the arrays that a reader found to a data set: checks, scale, size, and names."""

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data import Data
from .pictures.framing import frame_for, keeps_transparency
from .pieces import piece_size
from .reading import Options, Reading, Split, check_size, grey_range
from .samples import Samples
from .text.strings import in_natural_order, listed
from .transparency import over, premultiplied, straight
from .units import are_guessed

_FAR = 10  # times, by which the splits' sizes of values may differ


def assemble(source: str, reading: Reading, options: Options) -> Data:
    splits, notes = reading.splits, list(reading.notes)
    for split in splits:
        _check(source, split, splits[0])
    if splits[0].inputs.ndim > 2 and not reading.is_framed:
        splits = [split._replace(inputs=_channels_first(split.inputs)) for split in splits]
        reading = dataclasses.replace(reading, splits=splits)
    units = (0.0, 1.0)
    if splits[0].inputs.ndim == 2:
        samples = _vectors(source, splits)
        notes += ["The samples are vectors, so image_size does not apply."] * (options.image_size is not None)
    else:
        samples, units = _images(source, reading, options, notes)
    labels, class_names = _numbered(source, [split.labels for split in splits], reading.class_names)
    groups, group_names = _numbered(source, [split.groups for split in splits], reading.group_names)
    if labels[0] is not None and (unseen := sorted(set(range(len(class_names))) - set(labels[0].unique().tolist()))):
        notes.append(f"No training sample is of the classes {listed(class_names[code] for code in unseen)}.")
    test: dict[str, Any] = {}
    if len(splits) > 1:
        test = {"test": samples[1], "test_labels": labels[1], "test_groups": groups[1]}
    return Data(
        samples[0],
        labels[0],
        class_names=class_names,
        groups=groups[0],
        group_names=group_names,
        units=units,
        has_guessed_units=are_guessed(units, *units),
        columns=reading.columns,
        has_opacity=reading.has_opacity,
        has_named_labels=splits[0].labels is not None and splits[0].labels.dtype.kind in "OUS",
        source=source,
        fingerprint=fingerprint([split.inputs for split in splits], labels + groups),
        notes=notes,
        **test,
    )


def _check(source: str, split: Split, first: Split) -> None:
    inputs = split.inputs
    channels_unknown = inputs.ndim == 4 and not {inputs.shape[1], inputs.shape[3]} & {1, 3, 4}
    least = 2 if split is first else 1
    if inputs.ndim not in (2, 3, 4) or len(inputs) < least or inputs.size == 0 or channels_unknown:
        raise ValueError(
            f"{source} has shape {inputs.shape}. Give two or more samples, as (N, D), (N, H, W), or with 1, 3 or 4 "
            "channels as (N, C, H, W) or (N, H, W, C)."
        )
    if inputs.shape[1:] != first.inputs.shape[1:]:
        raise ValueError(
            f"{source} has test samples of shape {inputs.shape[1:]}. Give them the shape {first.inputs.shape[1:]}."
        )
    largest = float(np.finfo(np.float32).max)
    if inputs.dtype.kind == "f" and not -largest <= float(inputs.min()) <= float(inputs.max()) <= largest:
        sample = np.argwhere(~(np.abs(inputs.astype(float)) <= largest))[0][0]
        raise ValueError(f"{source} has NaN or infinity in sample {sample}, or a number beyond float32. Mend it.")
    for kind, values in ("label", split.labels), ("group", split.groups):
        if values is not None and (values.ndim not in (1, 2) or len(values) != len(inputs)):
            raise ValueError(
                f"{source} has {len(inputs)} samples and {kind}s of shape {values.shape}. Give one {kind} per sample."
            )


def _tensor(array: np.ndarray, dtype: type) -> Tensor:
    return torch.from_numpy(np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE"]))


def _other_scale(source: str, train: np.ndarray, test: np.ndarray) -> ValueError:
    return ValueError(
        f"{source} has training values from {train.min():g} to {train.max():g}, and test values from {test.min():g} to "
        f"{test.max():g}. Put both on one scale."
    )


def _vectors(source: str, splits: list[Split]) -> list[Samples]:
    tensors = [_tensor(split.inputs, np.float32) for split in splits]
    sizes = [float(torch.linalg.vector_norm(each, 1, dtype=torch.float64)) / each.numel() for each in tensors]
    if min(map(len, tensors)) > 4 and max(sizes) > _FAR * min(sizes) > 0:
        raise _other_scale(source, *(split.inputs for split in splits))
    return [Samples(tensor) for tensor in tensors]


def _images(
    source: str, reading: Reading, options: Options, notes: list[str]
) -> tuple[list[Samples], tuple[float, float]]:
    """The samples, and the values of black and white if the data has units of its own."""
    arrays = [split.inputs for split in reading.splits]
    scales = [_black_and_white(array, reading.is_pictures) for array in arrays]
    are_plain = [scale == (0, 1) or array.dtype == np.uint8 for array, scale in zip(arrays, scales)]
    if len(arrays) > 1 and (not all(are_plain) or arrays[0].dtype == arrays[1].dtype):
        spans = [white - black for black, white in scales]
        is_blank = arrays[1].min() == arrays[1].max()
        if not is_blank and not 1 / _FAR < spans[1] / spans[0] < (1.5 if are_plain[0] else _FAR):
            raise _other_scale(source, *arrays)
        scales[1] = black, white = scales[0]
        if arrays[1].min() < black or arrays[1].max() > white:
            notes.append(f"Test values beyond {black:g} to {white:g} were cut to that range.")
    elif len(set(scales)) > 1:
        notes.append("One split holds bytes and the other values from 0 to 1. Both were put on the second scale.")
    if not are_plain[0]:
        notes.append("Took {:g} for black and {:g} for white.".format(*scales[0]))
    given, shape = arrays[0].shape[1:], _shape_for(arrays[0], reading.is_framed, options)
    samples = [_image_samples(source, array, scale, shape) for array, scale in zip(arrays, scales)]
    if given[0] == 4 and not reading.is_framed:
        fate = "is kept" if shape[0] == 4 else "became white"
        notes.append(f"The fourth channel was taken for transparency, which {fate} (--transparency).")
    if given[1:] != shape[1:]:
        notes.append("Cropped and resized the images from {} x {} to {} x {}.".format(*given[1:], *shape[1:]))
    return samples, (0.0, 1.0) if are_plain[0] or reading.is_pictures else scales[0]


def _black_and_white(array: np.ndarray, is_pictures: bool) -> tuple[float, float]:
    low, high = float(array.min()), float(array.max())
    if low >= 0 and high <= 1 and not (is_pictures and array.dtype == np.uint8):
        return 0, 1
    if array.dtype == np.uint8 or is_pictures:
        return grey_range(low, high, is_whole=array.dtype.kind != "f")
    return low, high if high > low else low + 1


def _channels_first(images: np.ndarray) -> np.ndarray:
    if images.ndim == 3:
        return images[:, None]
    return images if images.shape[1] in (1, 3) or images.shape[3] not in (1, 3, 4) else images.transpose(0, 3, 1, 2)


def _shape_for(images: np.ndarray, is_framed: bool, options: Options) -> tuple[int, ...]:
    """The channels, height and width that these images get."""
    channels, height, width = images.shape[1:]
    if is_framed:
        return channels, height, width
    if options.frame or options.image_size or options.keep_shape is False:
        sized = dataclasses.replace(options, image_size=options.image_size or min(height, width))
        height, width = frame_for([(height, width)], sized)
    if channels == 4 and not keeps_transparency(float((images[:, 3].min((1, 2)) < images.max()).mean()), options):
        channels = 3
    return channels, height, width


def _image_samples(source: str, array: np.ndarray, scale: tuple[float, float], shape: tuple[int, ...]) -> Samples:
    black, white = scale
    if array.shape[1:] == shape and array.dtype == np.uint8 and black == 0 and array.max() <= white:
        return Samples(torch.from_numpy(np.require(array, requirements="W")), white)
    if array.shape[1:] == shape and scale == (0, 1) and 0 <= array.min() <= array.max() <= 1:
        return Samples(_tensor(array, np.float32))
    check_size(f"{source} at this image_size", len(array) * math.prod(shape), "Lower it.")
    result, step = torch.empty(len(array), *shape), min(piece_size(array.shape[1:]), piece_size(shape))
    for start in range(0, len(array), step):
        piece = torch.from_numpy(np.array(array[start : start + step], dtype=np.float32, order="C"))
        piece.sub_(black).div_(white - black).clamp_(0, 1)
        result[start : start + step] = _resized(piece if shape[0] == 4 else over(piece, 1.0), *shape[1:])
    return Samples(result)


def _resized(images: Tensor, height: int, width: int) -> Tensor:
    """The largest middle part of that shape."""
    rows, columns = images.shape[2:]
    if (rows, columns) == (height, width):
        return images
    zoom = max(height / rows, width / columns)
    for dimension, own, kept in (2, rows, round(height / zoom)), (3, columns, round(width / zoom)):
        images = images.narrow(dimension, (own - kept) // 2, kept)
    mode = "area" if zoom < 1 else "bilinear"
    return straight(torch.nn.functional.interpolate(premultiplied(images), (height, width), mode=mode))


def _numbered(
    source: str, given: list[np.ndarray | None], known: list[str] | None
) -> tuple[list[Tensor | None], list[str]]:
    """Each split's labels, counted from 0, and their names. `known` has a name for each given number."""
    if given[0] is None:
        return [None] * len(given), []
    texts = [None if labels is None else _as_text(source, labels) for labels in given]
    names = in_natural_order(text for each in texts for text in each or ())
    codes = {name: code for code, name in enumerate(names)}
    numbers = [None if each is None else torch.tensor([codes[text] for text in each]) for each in texts]
    return numbers, names if known is None else [known[int(name)] for name in names]


def _as_text(source: str, labels: np.ndarray) -> list[str]:
    if labels.ndim == 2 and labels.shape[1] > 1:
        if labels.dtype.kind not in "biuf" or not (np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all()):
            raise ValueError(
                f"{source} has several labels in a row, and they are not one-hot. Give one class for each sample, "
                "or pass --label none."
            )
        labels = labels.argmax(1)
    labels = labels.reshape(-1)
    if labels.dtype.kind == "f":
        if not (np.isfinite(labels) & (labels == np.round(labels))).all():
            raise ValueError(f"{source} has labels that are not whole numbers. Give classes, or pass --label none.")
        return [str(int(label)) for label in labels.tolist()]
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels.tolist()]


def fingerprint(inputs: list[np.ndarray], labels: list[Tensor | None]) -> str:
    digest = hashlib.sha256()
    for array in inputs:
        digest.update(repr(array.shape).encode())
        step = piece_size(array.shape[1:])
        for start in range(0, len(array), step):
            digest.update(array[start : start + step].astype("u1" if array.dtype == np.uint8 else "<f4").tobytes())
    for each in labels:
        digest.update(b"none" if each is None else each.numpy().astype("<i8").tobytes())
    return digest.hexdigest()[:32]
