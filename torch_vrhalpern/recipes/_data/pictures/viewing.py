"""Where Pillow alone would not show a picture as a viewer does."""

from typing import Any

import numpy as np
from PIL import ExifTags, Image

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_WHITE_IS_ZERO, _IN_PLANES, _UNSIGNED = 0, 2, 1  # values of TIFF's tags


def orientation_of(image: Image.Image) -> Any:
    """From EXIF, or else from XMP."""
    return image.getexif().get(ExifTags.Base.Orientation)


def upright(image: Image.Image) -> Image.Image:
    """`ImageOps.exif_transpose` also writes the tags back, which fails if any of them is mistyped."""
    image.load()  # which turns a TIFF, and drops its tag
    turn = _TURNS.get(orientation_of(image))
    return image if turn is None else image.transpose(turn)


def _tiff_tag(image: Image.Image, tag: int, default: int) -> int:
    value = getattr(image, "tag_v2", {}).get(tag, default)
    return value[0] if isinstance(value, tuple) else value


def mend_planes(image: Any) -> None:
    """Prepare a planar 16-bit TIFF for loading. Pillow would otherwise take each byte for a pixel."""
    is_planar = _tiff_tag(image, ExifTags.Base.PlanarConfiguration, 1) == _IN_PLANES and len(image.getbands()) > 1
    if is_planar and _tiff_tag(image, ExifTags.Base.BitsPerSample, 8) == 16:
        depth = ";16L" if image.tag_v2.prefix == b"II" else ";16B"
        image.tile = [
            tile._replace(args=(tile.args[0] + depth, *tile.args[1:])) if tile.codec_name == "raw" else tile
            for tile in image.tile  # libtiff decodes compressed ones, and rightly
        ]


def deep_values(image: Image.Image, opened: Image.Image) -> np.ndarray:
    """The values of a grey picture of more than 8 bits, where larger is brighter. `opened` has the file's tags."""
    values = np.asarray(image)
    if opened.format != "TIFF":
        return values
    bits = _tiff_tag(opened, ExifTags.Base.BitsPerSample, 16)
    if values.dtype == np.int32 and bits == 32 and _tiff_tag(opened, ExifTags.Base.SampleFormat, 1) == _UNSIGNED:
        values = values.view(np.uint32)
    if _tiff_tag(opened, ExifTags.Base.PhotometricInterpretation, 1) != _WHITE_IS_ZERO:
        return values
    return 2**bits - 1 - values if values.dtype.kind == "u" else max(1, values.max()) - values


def has_fourth_band(image: Any) -> bool:
    """Whether it is a colour TIFF with one more band that is not alpha, such as near infrared."""
    return image.format == "TIFF" and all(tile.args[0] == "RGBX" for tile in image.tile)


def shift_bands(image: Any) -> None:
    """Let such a TIFF load its second to fourth bands as its colours. Pillow has no mode that keeps all four."""
    image.tile = [tile._replace(args=("XRGB", *tile.args[1:])) for tile in image.tile]
