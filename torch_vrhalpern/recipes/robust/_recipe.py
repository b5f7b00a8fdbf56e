"""The plan of a new run, with the defaults that depend on the data."""

import dataclasses
import math
import random
from typing import Any

import torch
from torch import Tensor

from ..._runtime.replay import seeded
from ...game._ball import check_pixel_epsilon
from .._audit import threat
from .._data.data import Data
from .._data.pictures.kinds import has_flat_background
from .._run.plan import Network, part_of, resolved
from ._config import DEFAULTS, RobustConfig, RobustPlan, is_by_group
from ._validation import FEWEST_HELD_OUT, HELD_OUT, OF_TRAINING

_PICTURES_FROM = 16  # pixels on the shorter side; smaller images are treated as vectors are
_SURVEYED = 1000  # samples
# At a larger epsilon a network learns to hide its gradients. It does so less with a monotone activation, and against
# an attacker who takes several steps and whose stored perturbations meet the same pixels each time.
_USUAL_UP_TO = 0.1
_PRIOR = 10.0  # the default ridge, times the numbers of samples and inputs; scikit-learn's C is 1 over that
_DECAY_ON_FEW = 2.0  # pictures, too few for the validation that would otherwise set it
_SYMMETRIC = 3.0  # times what chance gives


def plan_for(config: RobustConfig, data: Data, has_users_network: bool = False) -> RobustPlan:
    """Under worst-group, the user's network takes the place of the linear model."""
    is_linear = config.model == "worst-group" and not has_users_network
    shape, norm = data.train.shape, config.norm or "linf"
    is_large = data.is_images and min(shape[1:]) >= _PICTURES_FROM and not is_linear
    may_augment = is_large and data.batches is None  # a Dataset has its own transforms
    epsilon = config.epsilon
    if epsilon is None and is_linear:  # which only `evaluate` attacks
        epsilon = threat.default_epsilon(norm)
    elif epsilon is None:
        epsilon = 0.0 if is_by_group(config.group, config.model) else threat.usual_epsilon(norm, shape)
    is_strong = is_large and norm == "linf" and epsilon > _USUAL_UP_TO
    model = config.model or ("resnet" if is_large else "mlp")
    attack = config.attack or ("halpern" if config.attack_steps is None and config.loss != "trades" else "pgd")
    is_few = model == "resnet" and not has_users_network and data.size < 10 * FEWEST_HELD_OUT
    is_ours = config.optimizer.name in (None, "vrhalpern-soap")
    defaults = {
        "model": model,
        "evaluations": 10**8 if is_linear else 200_000,
        "optimizer.lr": 0.05 if config.optimizer.name == "sgd" else 3e-3,
        "optimizer.weight_decay": _DECAY_ON_FEW if is_few and is_ours and epsilon else 0.0,
        "epsilon": epsilon,
        "relative_epsilon": bool(data.columns) and config.epsilon is None,
        "attack": attack,
        "attack_steps": 3 if attack == "pgd" or (attack == "halpern" and is_strong) else 1,
        "shift": round(min(shape[1:]) / 16) if may_augment and not is_strong else 0,
        "flip": config.flip is None and may_augment and _are_photographs(data),
        "activation": None if model != "resnet" else "relu" if is_strong else "silu",
        "ridge": _PRIOR / (data.size * math.prod(shape)) if is_linear else None,
        "average": True,
        "solver": "curvature",
    }
    settings = resolved(config, DEFAULTS | defaults)
    networks = {} if has_users_network else {"model": _network(settings)}
    plan = part_of(settings | {"networks": networks}, RobustPlan)
    if is_linear:
        device = "cpu" if plan.device.startswith("mps") else plan.device  # its solver needs float64
        return dataclasses.replace(plan, precision="float32", device=device)
    _check(plan, data)
    return plan


def _network(settings: dict[str, Any]) -> Network:
    if settings["model"] == "worst-group":
        return Network(name="linear", arguments={})
    arguments = {"hidden": settings["hidden"]}
    if settings["model"] != "mlp":
        arguments["dense_layer"] = True
    if settings["model"] == "resnet":
        arguments["activation"] = settings["activation"]
    return Network(name=settings["model"], arguments=arguments)


def _check(plan: RobustPlan, data: Data) -> None:
    if plan.relative_epsilon and data.is_images:
        raise ValueError(f"relative_epsilon is for tables and vectors, and {plan.data} holds images. Leave it out.")
    if (plan.shift or plan.flip) and not data.is_images:
        raise ValueError(f"shift and flip are for images, and {plan.data} holds vectors. Leave them out.")
    if plan.fixed and plan.epsilon and threat.fixed_in(plan.fixed, data.train.shape, data.columns).all():
        raise ValueError(
            "Every column is fixed or a category, so an attack can change nothing. Fix fewer, or pass --epsilon 0."
        )
    if data.is_images:
        check_pixel_epsilon(plan.epsilon, plan.norm)


def _are_photographs(data: Data) -> bool:
    """Whether they are colour images without a flat background, whose class means are symmetric, unlike writing."""
    pictures, labels = data.some(min(_SURVEYED, 2**24 // data.train[:1].numel() + 20), columns=1)
    if pictures.shape[1] != 3 or has_flat_background(2 * pictures - 1):
        return False
    lopsided = torch.nn.functional.adaptive_avg_pool2d(pictures - pictures.flip(3), 16).flatten(1)
    classes = [lopsided[labels == label] for label in labels.unique() if (labels == label).sum() > 1]
    found = sum(len(each) * float(each.mean(0).square().sum()) for each in classes)
    return found < _SYMMETRIC * sum(float(each.var(0).sum()) for each in classes)


def with_watched_slices(data: Data, workers: int = 0) -> tuple[Data, list[list[Tensor]]]:
    """Set held-out samples aside. Returns the remaining data, a batch of it, and a batch of the held-out samples."""
    count = min(HELD_OUT, data.size // 10)
    if count < FEWEST_HELD_OUT:
        return dataclasses.replace(data, notes=[*data.notes, "There are too few samples to validate on."]), []
    rows = random.Random(0).sample(range(data.size), count + OF_TRAINING)
    with seeded(0):
        held_out, training = data.loader(1, workers=min(1, workers), batch_sampler=[rows[:count], rows[count:]])
    rest = data.without(rows[:count])
    notes = [*data.notes, f"Held out {count:,} training samples for validation."]
    return dataclasses.replace(rest, notes=notes), [training, held_out]


def has_random_transforms(data: Data, workers: int) -> bool:
    """Whether samples differ each time they are read, which makes stored perturbations useless."""
    with seeded(0):
        first, second = data.loader(0, workers=min(1, workers), batch_sampler=[range(min(8, data.size))] * 2)
    return not torch.equal(first[0], second[0])
