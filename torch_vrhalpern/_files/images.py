"""Images in folders. Every error names the file."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from .arrays import Split


def read_images(folder: Path, paths: list[Path], size: int) -> list[Split]:
    """Subfolders are classes. Folders named train and test at the top are the two splits."""
    pixels = np.stack([_read_image(path, size) for path in paths])
    if (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    pixels = pixels.transpose(0, 3, 1, 2)
    places = [path.relative_to(folder).parts[:-1] for path in paths]
    tops = np.array([place[0].lower() if place else "" for place in places])
    has_splits = "train" in tops and set(tops) <= {"train", "test", "val"}
    names = np.array(["".join(place[has_splits : has_splits + 1]) for place in places])
    labelled = all(names) and len(set(names)) > 1
    masks = [tops == top for top in ("train", "test", "val") if top in tops][:2] if has_splits else [slice(None)]
    return [Split(pixels[mask], names[mask] if labelled else None) for mask in masks]


def _read_image(path: Path, size: int) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path) as opened:
                image = ImageOps.exif_transpose(opened) or opened
                if image.mode.startswith("I"):  # 16 bits, which convert() would clip
                    image = Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.asarray(ImageOps.fit(image.convert("RGB"), (size, size)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise ValueError(f"{path} cannot be read as an image ({error}). Remove or replace it.") from error
