"""timm's networks, and the inputs and classes that timm says they have."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from PIL.Image import Image

_FILES = ["config.json", "model.safetensors"]


def load(name: str, classes: int | None, seed: int = 0, pretrained: bool = True, like: str = "", **options: Any) -> Any:
    """A timm network with a new head, with none for 0 classes, or with its own for None. Only safetensors are loaded.

    A file of weights alone has the architecture that its name spells, or else that of the network it is `like`.
    """
    import timm

    try:
        source, path = name.removeprefix("timm/"), Path(name).expanduser()
        if path.name == _FILES[1] and path.with_name(_FILES[0]).is_file():
            source = f"local-dir:{path.parent}"
        elif path.suffix == ".safetensors" and path.is_file():
            source = path.stem if timm.is_model(path.stem) else like.removeprefix("timm/")
            options["pretrained_cfg_overlay"] = {"file": str(path)}
        elif pretrained or path.is_dir() or not timm.is_model(source):
            source = f"local-dir:{_folder_of(name)}"
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return timm.create_model(source, pretrained=pretrained, num_classes=classes, **options)
    except Exception as error:  # the hub's client, timm and safetensors each have errors of their own
        raise ValueError(
            f"The network {name!r} cannot be loaded ({' '.join(str(error).split())[:200]}). Give one of timm's on the "
            "Hugging Face Hub, such as timm/resnet18.a1_in1k, or a folder with its files."
        ) from error


def _folder_of(name: str) -> Path:
    """The hub is asked only for what its cache lacks."""
    from huggingface_hub import snapshot_download, try_to_load_from_cache

    if not (folder := Path(name).expanduser()).is_dir():
        cached = [try_to_load_from_cache(name, file) for file in _FILES]
        if all(isinstance(each, str) for each in cached):
            return Path(str(cached[0])).parent
        logging.getLogger("torch_vrhalpern").warning("Downloading %s from the Hugging Face Hub, into its cache.", name)
        folder = Path(snapshot_download(name, allow_patterns=_FILES))
    if not all((folder / file).is_file() for file in _FILES):
        raise ValueError(f"it needs {' and '.join(_FILES)}")
    return folder


def inputs_of(network: Any) -> dict[str, Any]:
    """Its "input_size", "mean" and "std", and how pictures are resized and cropped for it."""
    from timm.data import resolve_model_data_config

    return resolve_model_data_config(network)


def framing_of(network: Any) -> Callable[[Image], Image]:
    """What timm's own evaluation does to a picture before it becomes a tensor."""
    from timm.data import create_transform
    from torchvision.transforms import Compose, Grayscale

    inputs = inputs_of(network)
    steps = create_transform(**inputs, use_prefetcher=True).transforms[:-1]
    return Compose([Grayscale(3)] * (inputs["input_size"][0] == 1) + steps)


def classes_of(network: Any) -> tuple[list[str], dict[str, int]]:
    """The names of its classes, if it has any, and the numbers of ImageNet's codes for them."""
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if getattr(network.get_classifier(), "out_features", network.num_classes) != network.num_classes:
        return [], {}  # its head has been replaced
    if names := network.pretrained_cfg.get("label_names"):
        return [names[key] for key in sorted(names, key=int)] if isinstance(names, dict) else list(names), {}
    if not (subset := infer_imagenet_subset(network)):
        return [], {}
    info = ImageNetInfo(subset)
    codes = {synset: number for number, synset in enumerate(info.label_names())}
    return [description.partition(",")[0] for description in info.label_descriptions()], codes
