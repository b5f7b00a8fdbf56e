"""The device on which a run trains."""

import os
from collections.abc import Iterable

import torch
from torch import nn


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
            torch.get_device_module(device).set_device(device)
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {name!r} cannot be used ({error}). Try --device cpu.") from error


def default_device(networks: Iterable[object] = ()) -> str:
    """Where the user's modules are, or without any an accelerator if there is one."""
    found = [each.device for network in networks if isinstance(network, nn.Module) for each in network.parameters()]
    if found:
        return str(next((device for device in found if device.type != "cpu"), "cpu"))
    return str(torch.accelerator.current_accelerator()) if torch.accelerator.is_available() else "cpu"
