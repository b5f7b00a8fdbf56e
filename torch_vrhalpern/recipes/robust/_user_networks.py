"""The user's classifier: finding it, checking that it fits the data, and putting it into the recipe's terms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime.modes import in_eval_mode
from ..._runtime.outputs import class_logits, ending_of, rows_in, tried
from .._data.data import Data
from .._data.units import Units, levels
from .._run import import_by_name, networks, timm_networks
from .._run.layers import Standardise

_TRIED = 5  # samples


@dataclasses.dataclass(frozen=True)
class UserNetwork:
    """The user's classifier, and what is known of it.

    Attributes:
        timm_name: if the network was named so. It then gets images normalised as it was trained.
        endings: "Sigmoid" or "Softmax" if it returns probabilities, in training mode and then in eval mode.
    """

    network: nn.Module
    timm_name: str | None = None
    endings: Sequence[str | None] = (None, None)

    @classmethod
    def of(cls, given: nn.Module | str, classes: int, seed: int = 0, pretrained: bool = True) -> "UserNetwork":
        if isinstance(given, str) and not import_by_name.is_function(given) and not given.endswith(".py"):
            return cls(timm_networks.load(given, classes, seed, pretrained).train(), timm_name=given)
        return cls(
            networks.for_training(import_by_name.result_of(given, seed) if isinstance(given, str) else given, "model")
        )

    def description(self) -> dict[str, Any]:
        """What the checkpoint keeps about this network."""
        described = networks.description_of(self.network, self.timm_name)
        return {"model": described | {"is_named": self.timm_name is not None}, "endings": list(self.endings)}

    def entry(self, units: Units) -> Standardise:
        """From the recipe's samples, where images are from 0 to 1, to the network's."""
        if self.timm_name is not None:
            settings = timm_networks.inputs_of(self.network)
            return Standardise(*(torch.tensor(settings[key]).view(-1, 1, 1) for key in ("mean", "std")))
        black, white = levels(units)
        return Standardise(-black / (white - black), 1 / (white - black))


def fitted_to(own: UserNetwork, data: Data, device: torch.device) -> tuple[UserNetwork, Data]:
    """Try the network on one small batch. It may know more classes than the data has shown."""
    samples = own.entry(data.units)(data.some(_TRIED, columns=0)[0]).to(device)
    what = f"samples of shape {tuple(samples.shape)}"
    remedy = "Change the network, or resize the data (for files, with --image_size)."
    scores = tried(own.network.to(device), "model", [samples], what, remedy)
    outputs = scores.numel() // len(samples)
    if (
        scores.dim() == 0
        or len(scores) != len(samples)
        or max(2, outputs) < data.classes
        or sum(side > 1 for side in scores.shape[1:]) > 1
    ):
        raise ValueError(
            f"The model returns shape {tuple(scores.shape)} for {what}, and the data's {data.classes} classes need "
            f"{(len(samples), data.classes)}. Give its last layer one output for each class."
        )
    with in_eval_mode(own.network):
        in_use = tried(own.network, "model", [samples], what, remedy)
    names = [*data.class_names, *map(str, range(data.classes, outputs))]
    own = dataclasses.replace(own, endings=[ending_of(each, len(samples)) for each in (scores, in_use)])
    return own, dataclasses.replace(data, class_names=names)


class Logits(nn.Module):
    """One logit for each class, also from a network that returns a single one, or probabilities.

    Attributes:
        deviation: of each input, for an attack that is measured in those.
    """

    deviation: Tensor

    def __init__(self, own: UserNetwork, deviation: Tensor) -> None:
        super().__init__()
        self.network, self._endings = own.network, own.endings
        self.register_buffer("deviation", deviation.where(deviation > 0, 1.0))

    def forward(self, samples: Tensor) -> Tensor:
        return class_logits(rows_in(self.network(samples), samples.shape[0]), self._endings[not self.network.training])


class ScoredBuffers(nn.Module):
    """Puts the statistics that suit the averaged weights into each checkpoint, as they cannot be made without data."""

    def __init__(self, scored_model: Callable[[], nn.Module]) -> None:
        super().__init__()
        self._scored_model = scored_model

    def get_extra_state(self) -> dict[str, Tensor]:
        return dict(self._scored_model().named_buffers())

    def set_extra_state(self, state: Any) -> None:
        """Training goes on with the last step's statistics."""
