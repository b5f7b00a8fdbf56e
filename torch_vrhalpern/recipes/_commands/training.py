"""`train_gan` and `train_robust`: reading the data, and choosing the trainer for it."""

import os
from collections.abc import Sequence
from typing import Any

from torch import nn

from .._data.data_settings import is_table
from .._run import console
from .._run.request import Request, on_data
from ..gan._config import GanConfig
from ..gan.pictures._user_networks import user_networks
from ..robust._config import RobustConfig, is_by_group, names_groups
from .data import read_for_training

# Each trainer is imported when it is needed, as they load different libraries.


def train_gan(
    config: GanConfig,
    out: str | os.PathLike[str],
    *,
    generator: nn.Module | None = None,
    critic: nn.Module | None = None,
    noise: int | Sequence[int] | None = None,
    data: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json.

    Each of the next four arguments replaces only its own part of the recipe. To resume, pass them again.

    Args:
        generator: from noise, and in a conditional GAN class numbers, to samples. It is trained in place, and ends
            with the weights that the run hands over, usually their average.
        critic: from samples, and in a conditional GAN class numbers, to one logit or probability for each.
        noise: the shape of one sample's noise, such as (100, 1, 1). By default the generator's first layer tells.
        data: a path, a tuple of tensors, or a torch Dataset of tensors or of pairs with a label. A Dataset is used as
            it comes, with its own transforms and range, and need not fit in memory.
    """
    from ..gan._trainer import train_task

    config, users = user_networks(on_data(config, data), generator, critic, noise)
    request = Request("gan", config, out, resume, overwrite, progress, generator=generator, critic=critic)
    stored, source = request.stored, request.source
    learns_columns = users is None and is_table(source.data) if stored is None else stored.is_table
    if learns_columns:
        from ..tables._task import Tables, sheet_for

        return train_task(Tables.of(request, lambda: sheet_for(source)), request)

    from .pictures import task_for

    if is_table(source.data):
        console.say(
            request,
            "These networks learn plain vectors and are not tested for copying, so sampling needs --protect false.",
        )
    return train_task(task_for(request, data, users), request)


def train_robust(
    config: RobustConfig,
    out: str | os.PathLike[str],
    *,
    model: nn.Module | str | None = None,
    data: Any = None,
    test_data: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json.

    Each of the next three arguments replaces only its own part of the recipe. To resume, pass them again.

    Args:
        model: a classifier that returns logits or probabilities, for each class or for the second of two. It is
            trained in place, and ends with the averaged weights that were scored. A name such as
            "timm/resnet18.a1_in1k" gives a pretrained network with a new head.
        data: a path, a tuple of tensors, or a torch Dataset of pairs (sample, label), or for the worst group of
            (sample, label, group). A Dataset is used as it comes, with its own transforms and range, and need not fit
            in memory.
        test_data: the same. By default a fifth of the data is held out, but at most 2,000 samples of a Dataset.
    """
    from ..robust._trainer import train_classifier

    request = Request("robust", on_data(config, data), out, resume, overwrite, progress, model=model)
    needs = ["label", "group"] if names_groups(request["group"]) else ["label"]
    takes_groups = is_by_group(request["group"], request["model"])
    samples = read_for_training(request, data, test_data, needs=needs, takes_groups=takes_groups, holds_out=True)
    return train_classifier(request, samples, model)
