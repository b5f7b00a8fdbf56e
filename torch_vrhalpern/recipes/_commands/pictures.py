"""A GAN on anything but a table's columns: reading its data, and choosing its model."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from .._data.data import Data
from .._data.data_settings import is_like_a_folder
from .._data.loading import check_exists, is_on_disk, options_of
from .._data.pictures.folders import glance_at
from .._data.samples import Samples
from .._run import console
from .._run.networks import check_resumable
from .._run.request import Request
from ..gan._config import GanConfig, GanPlan
from ..gan.pictures import _fine_tuning
from ..gan.pictures._recipe import plan_for
from ..gan.pictures._task import Pictures
from ..gan.pictures._user_networks import UserNetworks
from ..gan.projected import _recipe as projected
from ..gan.projected._task import Projected
from .data import fitting_for, in_colour_of, read_for_training

_GLANCED = 128  # pictures


def task_for(request: Request[GanConfig], given: Any, users: UserNetworks | None) -> Pictures:
    if (plan := request.resumed_plan(GanPlan)) is None or (stored := request.stored) is None:
        return _new_task(request, given, users)
    data = read_for_training(request, given, needs=["label"] * plan.conditional)
    if users is not None and users.noise is None:
        users = dataclasses.replace(users, noise=stored.user_networks["noise"])
    if plan.model == "projected":
        return Projected(plan, data, stored=stored)
    return Pictures(plan, data, users, stored)


def _new_task(request: Request[GanConfig], given: Any, users: UserNetworks | None) -> Pictures:
    config, start = request.config, None
    if config.start_from is not None:
        config, start = _fine_tuning.opened(config)
        networks = {role: getattr(users, role, None) for role in ("generator", "critic")}
        check_resumable(networks, start.user_networks, config.start_from)
    if config.model == "projected" and users is not None:
        raise ValueError("The projected model has its own networks. Leave out yours, or --model.")
    is_open = users is None and projected.is_open_to(config)
    fitting = {} if start is None else fitting_for(start.shape, request.source)
    if start is None and (config.model == "projected" or (is_open and _holds_photographs(request))):
        fitting = {"usual_size": projected.USUAL_SIDE}
    data = read_for_training(request, given, fitting=fitting, needs=["label"] * bool(config.conditional))
    if start is not None:
        _fine_tuning.check_fits(start, data := in_colour_of(start, data))
    if config.model != "projected" and not (is_open and projected.suits(data)):
        plan = plan_for(config, data, users)
        return Pictures(plan if start is None else _fine_tuning.with_networks_of(start, plan), data, users, start=start)
    plan, backbone = projected.plan_for(config, data)
    console.say(request, "Preparing the projected model, which takes about a tenth of the run (--model).")
    return Projected(plan if start is None else _fine_tuning.with_networks_of(start, plan), data, backbone, start=start)


def _holds_photographs(request: Request) -> bool:
    """Whether a folder is for the projected model, by a few pictures. That decides the size at which all are read."""
    source = request.source
    if not is_on_disk(source.data) or not is_like_a_folder(source.data) or source.image_size is not None:
        return False
    check_exists(source.data)
    options = dataclasses.replace(options_of(source), usual_size=projected.USUAL_SIDE)
    pixels = torch.from_numpy(glance_at(Path(source.data).expanduser(), options, _GLANCED))
    return projected.suits(Data(Samples(pixels, 255 if pixels.dtype == torch.uint8 else 1)))
