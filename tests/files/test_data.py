import gzip
import struct
import urllib.error
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes._data import loading

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 5, 7), dtype=np.uint8)
EXPECTED = torch.from_numpy(PIXELS)[:, None] / 255


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def test_a_folder_of_idx_files():
    Path("d/raw").mkdir(parents=True)
    Path("d/raw/train-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(PIXELS)))
    Path("d/raw/train-labels-idx1-ubyte").write_bytes(idx(np.uint8([3, 5] * 3)))
    Path("d/raw/t10k-images.idx3-ubyte").write_bytes(idx(PIXELS[:2]))
    Path("d/raw/t10k-labels.idx1-ubyte").write_bytes(idx(np.uint8([5, 5])))
    data = load_data("d")
    torch.testing.assert_close((data.inputs, data.test_inputs), (EXPECTED, EXPECTED[:2]))
    assert (data.labels.tolist(), data.test_labels.tolist()) == ([0, 1] * 3, [1, 1])
    Path("d/raw/t10k-images.idx3-ubyte").write_bytes(idx(PIXELS)[:-1])
    with pytest.raises(ValueError, match=r"t10k-images\.idx3-ubyte is corrupt"):
        load_data("d")


def test_a_folder_of_mixed_images():
    for folder in ("d/cats", "d/dogs", "d/.cache"):
        Path(folder).mkdir(parents=True)
    Image.new("L", (9, 30), 51).save("d/cats/a.PNG")
    Image.new("RGBA", (4, 4), (0, 0, 0, 0)).save("d/cats/b.png")
    Image.new("RGB", (50, 40), (255, 0, 0)).save("d/dogs/c.JPG")
    Image.fromarray(np.full((8, 8), 13107, np.uint16)).save("d/dogs/d.png")
    for stray in ("d/Thumbs.db", "d/cats/notes.txt", "d/cats/._a.PNG", "d/.cache/x.png"):
        Path(stray).write_text("not an image")
    data = load_data("d", image_size=8, transparency="white")
    assert data.inputs.shape == (4, 3, 8, 8) and data.labels.tolist() == [0, 0, 1, 1]
    expected = torch.tensor([[0.2] * 3, [1.0] * 3, [1.0, 0, 0], [0.2] * 3])
    torch.testing.assert_close(data.inputs.mean((2, 3)), expected, atol=0.01, rtol=0)
    assert load_data("d/cats", transparency="white").inputs.shape == (2, 1, 32, 32)
    Path("d/dogs/c.JPG").write_bytes(Path("d/dogs/c.JPG").read_bytes()[:200])
    assert "1 pictures that cannot be read: dogs/c.JPG" in str(load_data("d"))


@pytest.mark.parametrize(
    "form",
    [PIXELS, PIXELS / 255, PIXELS[..., None], PIXELS[:, None], np.asfortranarray(PIXELS), (PIXELS / 255).astype(">f8")],
)
def test_npy_layouts(form):
    np.save("d.npy", form)
    torch.testing.assert_close(load_data("d.npy").inputs, EXPECTED)


def test_npz_with_splits_and_named_classes():
    np.savez_compressed("d.npz", X_train=PIXELS, y_train=["no", "1e3"] * 3, X_test=PIXELS[:2], y_test=["no", "no"])
    data = load_data("d.npz", image_size=4)
    assert (data.inputs.shape, data.labels.tolist(), data.test_labels.tolist()) == ((6, 1, 4, 4), [1, 0] * 3, [1, 1])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": PIXELS, "b": PIXELS}, "Name the samples x"),
        ({"x": PIXELS, "y": np.arange(4)}, "one label per sample"),
        ({"x": np.array([[1.0], [np.nan]])}, "NaN or infinity in sample 1"),
        ({"x": np.arange(5)}, r"shape \(5,\)"),
        ({"x": np.array([{}, {}])}, "pickles are never loaded"),
    ],
)
def test_bad_arrays_are_named(arrays, message):
    np.savez("d.npz", **arrays)
    with pytest.raises(ValueError, match=rf"d\.npz.*{message}"):
        load_data("d.npz")


@pytest.mark.parametrize(("name", "save"), [("d.npy", np.save), ("d.npz", np.savez)])
def test_a_truncated_array_is_named(name, save):
    save(name, PIXELS)
    Path(name).write_bytes(Path(name).read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{name} is not a whole"):
        load_data(name)


@pytest.mark.parametrize(("name", "kind"), loading._TORCHVISION.items())
def test_torchvision_data_and_a_failed_download(name, kind, monkeypatch):
    def offline(*_, **__):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(loading, "_INSTALLED", {})
    monkeypatch.setattr(torchvision.datasets, kind, offline)
    with pytest.raises(OSError, match=r"Could not download.*--data_dir.*--data for a folder"):
        load_data(name)
    colour = SimpleNamespace(data=np.repeat(PIXELS[..., None], 3, 3), targets=[0, 1] * 3)
    monkeypatch.setattr(torchvision.datasets, kind, lambda *_, **__: colour)
    torch.testing.assert_close(load_data(name).inputs, EXPECTED.expand(6, 3, 5, 7))


LABELS = np.arange(6) % 2


@pytest.mark.parametrize(
    "keys",
    [
        ("x_train", "y_train", "x_val", "y_val"),
        ("trainX", "trainY", "testX", "testY"),
        ("train_images", "train_labels", "valid_images", "valid_labels"),
        ("x", "label", "x_test", "test_label"),
    ],
)
@pytest.mark.parametrize("test_pixels", [PIXELS, PIXELS / 255])
def test_npz_keys_and_scales(keys, test_pixels):
    np.savez("d.npz", **dict(zip(keys, (PIXELS, LABELS, test_pixels[:2], np.eye(2)))), class_names=["no", "yes"])
    data = load_data("d.npz")
    torch.testing.assert_close((data.inputs, data.test_inputs), (EXPECTED, EXPECTED[:2]))
    assert (data.labels.tolist(), data.test_labels.tolist(), data.class_names) == ([0, 1] * 3, [0, 1], ["no", "yes"])


def test_npz_without_test_labels_keeps_the_others_and_says_what_it_skips():
    np.savez("d.npz", x_train=PIXELS, y_train=LABELS, x_test=PIXELS[:2], ages=LABELS)
    data = load_data("d.npz")
    assert data.classes == 2 and data.test_labels is None and "Skipped the keys ages" in str(data)


@pytest.mark.parametrize(
    ("arrays", "message", "remedy", "classes"),
    [
        ({"x": PIXELS, "kind": LABELS}, "--label", "kind", 2),
        ({"x": PIXELS, "y": np.tile([[1, 1, 0], [0, 1, 1]], (3, 1))}, "not one-hot.*--label none", "none", 0),
        ({"x": PIXELS, "y": LABELS / 3}, "not whole numbers.*--label none", "none", 0),
    ],
)
def test_doubtful_labels_name_the_flag_that_decides(arrays, message, remedy, classes):
    np.savez("d.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load_data("d.npz")
    assert load_data("d.npz", label=remedy).classes == classes


@pytest.mark.parametrize("shape", [(6, 5, 7), (6, 35)])
@pytest.mark.parametrize("factors", [(1, 1 / 255), (1 / 255, 1)])
def test_splits_on_different_scales_are_refused(shape, factors):
    np.savez("d.npz", **{key: PIXELS.reshape(shape) * float(f) for key, f in zip(("x_train", "x_test"), factors)})
    with pytest.raises(ValueError, match="Put both on one scale"):
        load_data("d.npz")


def test_an_array_keeps_its_units():
    np.save("d.npy", 4.0 * PIXELS - 300)
    torch.testing.assert_close(load_data("d.npy").inputs, 4 * 255 * EXPECTED - 300, rtol=0, atol=1e-3)


def test_a_header_that_promises_more_than_the_file_has_allocates_nothing():
    with open("d.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (2 * 10**6, 32, 32)}
        )
    with pytest.raises(ValueError, match="needs 16,384,000,000 bytes"):
        load_data("d.npy")
