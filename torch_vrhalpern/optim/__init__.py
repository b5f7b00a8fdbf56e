"""The optimizers. Each is a choice of an estimator of F, an anchor and an update."""

from ._adam_baselines import ExtraAdam, OptimisticAdam
from ._extragradient import ExtraAnchoredGradient, Extragradient, VRExtragradient
from ._forb import VRFoRB
from ._halpern import VRHalpern
from ._halpern_adam import VRHalpernAdam
from ._inexact import InexactHalpern
from ._oracle import NonFiniteError

__all__ = [
    "ExtraAdam",
    "ExtraAnchoredGradient",
    "Extragradient",
    "InexactHalpern",
    "NonFiniteError",
    "OptimisticAdam",
    "VRExtragradient",
    "VRFoRB",
    "VRHalpern",
    "VRHalpernAdam",
]
