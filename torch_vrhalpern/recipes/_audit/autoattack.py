"""Croce and Hein's AutoAttack, the reference for any figure of robustness on pictures."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.extras import install_command


def require_autoattack() -> type:
    try:
        from pyautoattack import AutoAttack
    except ImportError:
        raise ValueError(f"AutoAttack is not installed. Run {install_command('autoattack')}.") from None
    return AutoAttack


def autoattacked(
    model: Callable[[Tensor], Tensor], pictures: Tensor, labels: Tensor, epsilon: float, norm: str, classes: int
) -> Tensor:
    """The standard version, with no more targets than there are other classes. Pixels are from 0 to 1."""
    if pictures.shape[3] > pictures.shape[2]:  # its Square attack in l2 fails on wide pictures, and takes tall ones
        return autoattacked(lambda tall: model(tall.mT), pictures.mT.contiguous(), labels, epsilon, norm, classes).mT
    attacks = ["apgd-ce", "apgd-t", "fab-t", "square"]
    if classes < 4:
        attacks.remove("apgd-t")
    options = {"device": pictures.device, "eps": epsilon, "norm": norm.title(), "seed": 0, "version": "custom"}
    ensemble = require_autoattack()(model, attacks=attacks, **options)
    ensemble.apgd.n_restarts = ensemble.fab.n_restarts = ensemble.apgd_targeted.n_restarts = 1
    ensemble.fab.n_target_classes = ensemble.apgd_targeted.n_target_classes = min(9, classes - 1)
    with torch.random.fork_rng(devices=[]):
        return ensemble.run_standard_evaluation(pictures, labels, batch_size=len(pictures))[0]
