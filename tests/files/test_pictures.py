"""Pictures as people keep them: transparent, oblong, in archives, with labels in a file, or partly damaged."""

import io
import json
import os
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes._data.pictures import sources

COLOURS = ["red", "lime", "blue"]


def save(path, image, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)


def coloured(paths):
    """The i-th is red, green or blue by i mod 3, so that its class can be read from its pixels."""
    for number, path in enumerate(paths):
        save(path, Image.new("RGB", (8, 8), COLOURS[number % 3]))


def assert_classes_are_colours(data, names=COLOURS):
    for inputs, labels in (data.inputs, data.labels), (data.test_inputs, data.test_labels):
        if labels is not None:
            assert [data.class_names[label] for label in labels] == [names[i] for i in inputs.mean((2, 3)).argmax(1)]


def zipped(folder, name="set.zip", rename=str, **options):
    with zipfile.ZipFile(name, "w", **options) as archive:
        for path in sorted(Path(folder).rglob("*"), reverse=True):
            archive.write(path, rename(path))
    return name


def icons(mode="RGBA"):
    for number in range(4):
        icon = Image.new("RGBA", (32, 32), (9, 200, 70, 0))
        icon.paste((255, 255, 255, 255), (number, 0, number + 8, 32))
        save(f"set/{number}.png", icon.quantize() if mode == "P" else icon.convert(mode))


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_transparency_is_a_fourth_channel_without_the_colours_that_it_hides(mode):
    icons(mode)
    expected = torch.zeros(4, 4, 32, 32)
    for number in range(4):
        expected[number, :, :, number : number + 8] = 1
    torch.testing.assert_close(load_data("set").inputs, expected, atol=0.005, rtol=0)
    assert load_data("set", transparency="white").inputs.min() > 0.99


@pytest.mark.parametrize("size", [3, 4, 16])
def test_resizing_does_not_darken_the_edge_of_a_transparent_picture(size):
    icons()
    np.save("set.npy", np.stack([np.asarray(Image.open(f"set/{number}.png")) for number in range(4)]))
    for source in "set", "set.npy":
        inputs = load_data(source, image_size=size).inputs
        assert inputs.shape == (4, 4, size, size) and inputs[:, 3].mean() == pytest.approx(0.25, abs=0.03)
        assert inputs[:, 0][inputs[:, 3] > 0.05].min() > 0.95


def test_opaque_pictures_and_a_stray_transparent_one_get_no_fourth_channel():
    for number in range(11):
        save(f"set/{number}.png", Image.new("RGBA", (8, 8), (255, 0, 0, 255 if number else 0)))
    data = load_data("set")
    assert data.inputs.shape[1] == 3 and "1 pictures have transparency, which became white" in str(data)
    assert load_data("set", transparency="keep").inputs[:, 3].mean() == pytest.approx(10 / 11)


@pytest.mark.parametrize(
    ("sizes", "settings", "frame"),
    [
        ([(96, 32)] * 3, {}, (32, 96)),
        ([(178, 218), (356, 436), (180, 218)], {}, (39, 32)),
        ([(800, 40)] * 3, {}, (6, 120)),
        ([(96, 32), (32, 96), (50, 50)], {}, (32, 32)),
        ([(96, 32)] * 3, {"image_size": 8}, (8, 8)),
        ([(96, 32)] * 3, {"image_size": 8, "keep_shape": True}, (8, 24)),
        ([(96, 32)] * 3, {"keep_shape": False}, (32, 32)),
    ],
)
def test_the_shape_of_pictures(sizes, settings, frame):
    for number, size in enumerate(sizes):
        save(f"set/{number}.png", Image.new("L", size))
    assert load_data("set", **settings).inputs.shape[2:] == frame


def test_oblong_pictures_keep_every_pixel_also_if_the_camera_was_turned():
    pixels, exif = np.random.default_rng(0).integers(0, 256, (3, 32, 96), dtype=np.uint8), Image.Exif()
    exif[0x0112] = 6
    for number, picture in enumerate(pixels):
        save(f"set/{number}.png", Image.fromarray(np.rot90(picture)), exif=exif)
    np.save("set.npy", pixels)
    torch.testing.assert_close(load_data("set").inputs[:, 0], torch.from_numpy(pixels) / 255)
    halved = load_data("set.npy", image_size=16, keep_shape=True).inputs
    torch.testing.assert_close(halved, torch.nn.functional.avg_pool2d(load_data("set").inputs, 2))


@pytest.mark.parametrize("rename", [str, lambda path: str(path).replace("/", "\\"), lambda path: f"./{path}"])
def test_a_zip_is_read_like_its_folder_and_nothing_is_written(rename):
    coloured(f"set/{split}/{COLOURS[i % 3]}/é{i}.png" for split in ("train", "test") for i in range(6))
    Path("set/readme.txt").write_text("no picture")
    for path in list(Path("set").rglob("*.png")):
        with zipfile.ZipFile("set.zip", "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(rename(path), path.read_bytes())
            archive.writestr(f"__MACOSX/{path.parent}/._{path.name}", "no picture")
            archive.writestr(f"../{path}", path.read_bytes())
    before, data = sorted(Path("..").resolve().glob("*")) + sorted(Path().rglob("*")), load_data("set.zip")
    assert data.fingerprint == load_data("set").fingerprint and len(data.test_inputs) == 6
    assert_classes_are_colours(data)
    assert before == sorted(Path("..").resolve().glob("*")) + sorted(Path().rglob("*"))


def test_a_zip_of_idx_files():
    with zipfile.ZipFile("set.zip", "w") as archive:
        archive.writestr("raw/train-images-idx3-ubyte", struct.pack(">HBB3I", 0, 8, 3, 2, 1, 2) + bytes([0, 51] * 2))
    assert load_data("set.zip").inputs.flatten().tolist() == pytest.approx([0, 0.2] * 2)


def test_a_zip_past_the_unpacked_size_is_refused_before_any_of_it_is_read(monkeypatch):
    coloured(f"set/{i}.png" for i in range(12))
    with zipfile.ZipFile(zipped("set"), "a") as archive:
        archive.writestr("more.png", "")
        archive.getinfo("more.png").file_size = sources.MAX_UNPACKED
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(ValueError, match=r"set\.zip unpacks to 16\.0 GiB, over the limit of 16\. Unpack it"):
        load_data("set.zip")


def test_a_member_is_read_no_further_than_its_declared_size():
    coloured(f"set/{i}.png" for i in range(12))
    Image.new("RGB", (900, 900)).save(large := io.BytesIO(), "BMP")
    with zipfile.ZipFile(zipped("set"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("set/liar.bmp", large.getvalue())
        archive.getinfo("set/liar.bmp").file_size = 100
    data = load_data("set.zip")
    assert len(data.inputs) == 12 and "liar.bmp (Bad CRC" in str(data)


def test_zips_that_cannot_be_read_are_named():
    coloured(f"set/{i}.png" for i in range(3))
    with pytest.raises(ValueError, match=r"other\.zip is packed with another method.*Unpack"):
        load_data(zipped("set", "other.zip", compression=zipfile.ZIP_BZIP2))
    os.truncate(zipped("set"), 300)
    with pytest.raises(ValueError, match=r"set\.zip: it is damaged"):
        load_data("set.zip")


SHARDS = [f"{i // 6:05}/img{i}.png" for i in range(12)]


def sharded(labels):
    coloured(f"set/{name}" for name in SHARDS)
    Path("set/dataset.json").write_text(labels if isinstance(labels, str) else json.dumps({"labels": labels}))


def test_dataset_json_gives_the_classes_in_a_folder_and_in_a_zip():
    sharded([[name, i % 3] for i, name in enumerate(SHARDS)][::-1])
    for source in "set", zipped("set"):
        assert_classes_are_colours(load_data(source), ["0", "1", "2"])
    assert load_data("set", label="none").labels is None


def test_dataset_json_may_have_an_upper_case_ending():
    sharded([[name, i % 3] for i, name in enumerate(SHARDS)])
    Path("set/dataset.json").rename("set/dataset.JSON")
    assert_classes_are_colours(load_data("set"), ["0", "1", "2"])


def test_shards_are_no_classes_if_dataset_json_has_none():
    sharded(None)
    assert load_data("set").labels is None and len(load_data("set").inputs) == 12


@pytest.mark.parametrize("labels", [[[SHARDS[0], [0.1, 0.2]]], '{"labels": [', [["elsewhere.png", 1]], 7])
def test_a_dataset_json_without_usable_classes_is_refused_with_a_remedy_that_works(labels):
    sharded(labels)
    with pytest.raises(ValueError, match=r"dataset\.json.*--label none"):
        load_data("set")
    assert len(load_data("set", label="none").inputs) == 12


@pytest.mark.parametrize("written", ["{}.png", "{}", "images/{}.png", "C:\\photos\\images\\{}.png", "./images/{}.png"])
@pytest.mark.parametrize(("mark", "encoding"), [(",", "utf-8-sig"), (";", "utf-16")])
def test_a_table_of_file_names_gives_the_classes(written, mark, encoding):
    coloured(f"set/images/{i}.png" for i in range(12))
    rows = [["shelf", "kind", "file"], *([str(i % 2), COLOURS[i % 3], written.format(i)] for i in range(11, -1, -1))]
    Path("set/labels.csv").write_text("\n".join(map(mark.join, rows)), encoding=encoding)
    for source in "set", zipped("set"):
        data = load_data(source, label="kind")
        assert len(data.inputs) == 12
        assert_classes_are_colours(data)
    assert "pass --label with one of: shelf, kind" in str(load_data("set"))
    with pytest.raises(ValueError, match="Did you mean 'kind'"):
        load_data("set", label="knid")


def test_each_split_has_its_own_table_and_a_sample_submission_is_none():
    coloured([*(f"set/train/{i}.png" for i in range(7)), *(f"set/test/{i}.png" for i in range(3))])
    Path("set/trainLabels.csv").write_text("id,kind\n" + "".join(f"{i},{COLOURS[i % 3]}\n" for i in (*range(6), 99)))
    Path("set/sample_submission.csv").write_text("id,kind\n0,cat\n")
    data = load_data("set", label="kind")
    assert (len(data.inputs), len(data.test_inputs), data.test_labels) == (6, 3, None)
    assert "without a class: train/6.png" in str(data) and "not there: 99" in str(data)
    lines = [json.dumps({"file_name": f"{i}.png", "kind": COLOURS[(i + 1) % 3]}) for i in range(3)]
    Path("set/test/metadata.jsonl").write_text("\n".join(lines))
    assert len(load_data("set", label="kind").test_labels) == 3
    assert_classes_are_colours(load_data("set", label="kind"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,kind\n0.png,cat\n", r"may be a/0\.png, b/0\.png"),
        ("file,kind\na/0.png,cat\na/0.png,dog\n", "already has 'cat'"),
        ("Our pets\nfile,kind\na/0.png,\n", "gives no picture a class"),
        ("file,kind\nother.png,cat\n", "needs a table"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    coloured(["set/a/0.png", "set/b/0.png"])
    Path("set/labels.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_data("set", label="kind")


def test_damaged_pictures_are_skipped_in_one_note_and_the_others_keep_their_classes():
    paths = [f"set/{split}/{COLOURS[i % 3]}/{i}.png" for split in ("train", "test") for i in range(9)]
    coloured(paths)
    os.truncate(paths[0], 50)
    os.truncate(paths[4], 0)
    Path(paths[10]).write_text("<html>Not found</html>")
    data = load_data("set")
    (note,) = (note for note in data.notes if "cannot be read" in note)
    assert all(paths[i].removeprefix("set/") in note for i in (0, 4, 10))
    assert (len(data.inputs), len(data.test_inputs)) == (7, 8)
    assert_classes_are_colours(data)
    os.truncate(paths[1], 0)
    os.truncate(paths[2], 0)
    with pytest.raises(ValueError, match=r"5 of the 18 pictures.*too many.*Remove or replace"):
        load_data("set")


def test_a_phones_photograph_is_read_and_a_larger_one_gets_the_limit(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    for side in 20, 40, 50:
        save(f"set/{side}.jpg", Image.new("L", (side, side), 51))
    data = load_data("set")
    assert len(data.inputs) == 2 and "50.jpg (it is over the limit of 2,000 pixels, so shrink it)" in str(data)


CORNER = np.zeros((32, 32), np.uint16)
CORNER[:16, :8] = 200 * 256
IN_PLANES = {"photometric": "rgb", "planarconfig": "separate"}


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.stack([CORNER] * 3), IN_PLANES),
        (np.stack([CORNER] * 3), IN_PLANES | {"byteorder": ">", "tile": (16, 16)}),
        (np.stack([CORNER] * 3), IN_PLANES | {"compression": "zlib"}),
        (np.stack([CORNER >> 8] * 3).astype(np.uint8), IN_PLANES),
        (~CORNER, {"photometric": "miniswhite"}),
        (~CORNER, {"photometric": "miniswhite", "compression": "zlib"}),
        (CORNER.astype(np.uint32) << 16, {}),
        (np.rot90(CORNER), {"extratags": [(274, "H", 1, 6)]}),
    ],
)
def test_a_tiff_is_read_as_a_viewer_shows_it(values, options):
    os.mkdir("set")
    for number in range(2):
        tifffile.imwrite(f"set/{number}.tif", values, **options)
    picture = load_data("set").inputs[0, 0]
    assert picture[:16, :8].min() > 0.75 and picture[16:].max() == picture[:, 8:].max() == 0


def turned_with_a_mistyped_tag():
    tags = struct.pack("<HHI4s", 274, 3, 1, b"\6") + struct.pack("<HHI4s", 282, 2, 3, b"72")
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)


@pytest.mark.parametrize("note", [{"exif": turned_with_a_mistyped_tag()}, {"xmp": b'<x tiff:Orientation="6"/>'}])
def test_a_jpeg_is_turned_by_either_kind_of_note(note):
    stored = Image.new("RGB", (64, 32))
    stored.paste("white", (0, 0, 32, 32))  # the left half, which a viewer shows on top
    for number in range(2):
        save(f"set/{number}.jpg", stored, **note)
    picture = load_data("set").inputs[0, 0]
    assert picture.shape == (64, 32) and picture[:28].min() > 0.9 and picture[36:].max() < 0.1


def test_a_tiffs_fourth_band_is_kept_if_it_is_not_transparency():
    bands = np.random.default_rng(0).integers(256, size=(3, 32, 32, 4), dtype=np.uint8)
    for number, each in enumerate(bands):
        save(f"fields/{number}.tif", Image.frombytes("RGBX", (32, 32), each.tobytes()))
    np.testing.assert_allclose(255 * load_data("fields").inputs.permute(0, 2, 3, 1), bands, atol=1e-3)
