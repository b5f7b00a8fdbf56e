"""Drawing samples from a saved run, and showing them."""

import math
import os

import torch
from torch import Tensor, nn

from ..._runtime import checks
from ...training import CheckpointError, _checkpoint
from .._data.text.strings import listed
from .._data.units import Units
from .._run import import_by_name, networks
from .._run.saved import SavedRun
from ..gan._config import GanPlan
from ..gan.pictures._game import PictureGan
from ..gan.pictures._generator import Generator
from ..gan.pictures._user_networks import UserNetworks
from ..gan.projected._game import ProjectedGan

_MOST_ENTRIES = 2**28
_FRAMES = 20  # of a walk, from one draw of the noise to the next


def generator_of(
    saved: SavedRun, given: nn.Module | str | None = None, averaged: bool | None = None, units: Units | None = None
) -> Generator:
    """The run's generator, by default the one that it has kept, and in the data's units.

    A `given` network is loaded with the same weights.
    """
    if saved.recipe != "gan":
        raise CheckpointError(
            f"{saved.path} holds no checkpoint of a GAN. Give the folder of a `vrhalpern train gan` run."
        )
    saved.check_given("generator", given)
    plan, counts = saved.plan(GanPlan), saved.record["class_counts"]
    with torch.random.fork_rng(devices=[]):
        kind = ProjectedGan if plan.model == "projected" else PictureGan
        game = kind(plan, saved.shape, counts, saved.columns, _own_of(saved, given))
    del game.critic
    weights = {name: value for name, value in saved.content["game"].items() if not name.startswith("critic.")}
    networks.load_strictly(game, weights, saved.path)
    game.to(next(game.generator.parameters()).device)
    kept = saved.handover.get("weights") if averaged is None else None
    generator = game.trained(None if averaged is False else kept or list(game.average), units or saved.units)
    if given is not None:
        game.generator.load_state_dict(generator.network.state_dict())
    return generator


def users_generator(given: nn.Module | str) -> nn.Module:
    return import_by_name.gan_arguments(given)["generator"] if isinstance(given, str) else given


def _own_of(saved: SavedRun, given: nn.Module | str | None) -> UserNetworks | None:
    """Sampling needs no critic, so an empty module stands in for one of the user's."""
    if not saved.user_networks:
        return None
    generator = None if given is None else networks.for_training(users_generator(given), "generator")
    if generator is not None:
        prefix, state = "generator.network.", saved.content["game"]
        weights = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
        _checkpoint.check_model(generator, weights, saved.path)
        networks.take_as_saved(generator, "generator", saved.user_networks["generator"], saved.path)
    return UserNetworks(
        generator, nn.Identity() if "critic" in saved.user_networks else None, saved.user_networks["noise"]
    )


def check_noise(saved: SavedRun, truncation: float, interpolate: bool) -> None:
    checks.fraction("truncation", truncation, one=True)
    if saved.is_table and (truncation != 1 or interpolate):
        raise ValueError("truncation and interpolate would distort a table's rows. Leave them out.")


def inputs_for(
    generator: Generator,
    saved: SavedRun,
    count: int,
    seed: int,
    label: str | int | None,
    truncation: float = 1.0,
    interpolate: bool = False,
) -> list[Tensor]:
    checks.count("count", count)
    checks.count("seed", seed, least=0)
    checks.at_most("count", count, _MOST_ENTRIES // max(generator.latent_size, math.prod(generator.sample_shape)))
    noise, *labels = generator.inputs(
        max(2, count) if interpolate else count, seed, class_number(saved, label, generator.conditional)
    )
    if interpolate:  # along quarter circles, on which the noise stays standard normal
        stops = max(2, round(count / _FRAMES))
        places = torch.arange(count, device=noise.device) * stops / count
        before, angles = places.long(), (places % 1 * math.pi / 2).view(-1, *[1] * (noise.dim() - 1))
        noise = angles.cos() * noise[before] + angles.sin() * noise[(before + 1) % stops]
        labels = [each[:1].expand(count) for each in labels]
    return [truncation * noise, *labels]


def class_number(saved: SavedRun, label: str | int | None, can_choose: bool) -> int | None:
    if label is None:
        return None
    if not can_choose:
        remedy = "Choose rows with --where" if saved.is_table else "Train one with --conditional"
        raise ValueError(f"The GAN in {saved.path} cannot draw a chosen class. {remedy}.")
    names = saved.class_names
    if isinstance(label, int) and 0 <= label < len(names):
        return label
    if label not in names:
        raise ValueError(
            f"There is no class {label!r}.{checks.suggestion(label, names)} There are {listed(names, 30)}."
        )
    return names.index(str(label))


def class_condition(saved: SavedRun, label: str | int | None) -> dict[str, str]:
    """A table's class, as a value of its column."""
    number = class_number(saved, label, bool(saved.class_names))
    if number is None:
        return {}
    name = saved.class_names[number]
    return {str(saved.settings["label"]): "" if name == "(empty)" else name}


def sample(
    run: str | os.PathLike[str],
    count: int = 100,
    *,
    seed: int = 0,
    averaged: bool | None = None,
    label: str | int | None = None,
    network: nn.Module | str | None = None,
    protect: bool = True,
    truncation: float = 1.0,
    interpolate: bool = False,
) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint, in the data's units: pictures from 0 to 1.

    A table's rows come as `load_model` gives them. `TableGAN.load(run).sample(count)` gives a DataFrame.

    Args:
        averaged: whether to take the average of the weights, or the last ones. By default it is the better of those,
            or an earlier generator if they copy.
        label: for a conditional GAN, a class's name or its number. By default classes come in the data's shares.
        network: for a run of your own generator, one that is built alike. It is filled with the run's weights.
        protect: refuse a model that copies its data, or a table's that was never protected.
        truncation: multiplies the noise. Below 1 the samples are more typical, and less varied.
        interpolate: let the samples be the frames of one smooth, closed walk through the noise.
    """
    saved = SavedRun(run)
    saved.check_may_leave(protect, averaged)
    check_noise(saved, truncation, interpolate)
    if saved.is_table:
        from ..tables._generator.drawing import draw_rows
        from ..tables._saved import row_model_of

        model = row_model_of(saved, averaged is not False)
        checks.count("count", count)
        checks.at_most("count", count, _MOST_ENTRIES // model.sample_shape[0])
        return model.vectors(
            [torch.from_numpy(each) for each in draw_rows(model, count, seed, class_condition(saved, label))]
        )
    generator = generator_of(saved, network, averaged)
    return torch.cat(list(generator.pieces(inputs_for(generator, saved, count, seed, label, truncation, interpolate))))
