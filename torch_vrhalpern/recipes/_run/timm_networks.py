"""timm's networks, and the inputs and classes that timm says they have."""

import os
from collections.abc import Callable
from typing import Any

import torch
from PIL.Image import Image

from ..._runtime.extras import install_command


def load(name: str, classes: int | None, seed: int = 0, pretrained: bool = True) -> Any:
    """A timm network with a new head, with none for 0 classes, or with its own for None.

    Only safetensors are loaded.
    """
    try:
        import timm
        from huggingface_hub import snapshot_download
    except ImportError:
        raise ValueError(f"{name} needs timm. Run {install_command('timm')}.") from None
    files = ["config.json", "model.safetensors"]
    try:
        source = name.removeprefix("timm/")
        if pretrained or os.path.isdir(name) or not timm.is_model(source):
            folder = name if os.path.isdir(name) else snapshot_download(name, allow_patterns=files)
            if not all(os.path.isfile(os.path.join(folder, file)) for file in files):
                raise ValueError(f"it needs {' and '.join(files)}")
            source = f"local-dir:{folder}"
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return timm.create_model(source, pretrained=pretrained, num_classes=classes)
    except Exception as error:  # the hub's client, timm and safetensors each have errors of their own
        raise ValueError(
            f"The network {name!r} cannot be loaded ({' '.join(str(error).split())[:200]}). Give one of timm's on the "
            "Hugging Face Hub, such as timm/resnet18.a1_in1k, or a folder with its files."
        ) from error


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
