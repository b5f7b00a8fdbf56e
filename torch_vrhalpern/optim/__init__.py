"""The optimizers, one file each. A method is a choice of `_parts`, stepped by the machinery in `_core`."""

# The underscored names are all that the rest of the package may take from the private folders.
from ._core.base import BaseOptimizer as _BaseOptimizer  # noqa: F401
from ._core.external_optimizer import step_external as _step_external  # noqa: F401
from ._core.host_sync import NonFiniteError
from ._extra_adam import ExtraAdam
from ._extra_anchored_gradient import ExtraAnchoredGradient
from ._extragradient import Extragradient
from ._forb import VRFoRB
from ._halpern import VRHalpern
from ._halpern_adam import VRHalpernAdam
from ._halpern_curvature import VRHalpernCurvature
from ._halpern_soap import VRHalpernSOAP
from ._inexact_halpern import InexactHalpern
from ._optimistic_adam import OptimisticAdam
from ._parts import schedules as _schedules  # noqa: F401
from ._parts.averages import KeepsAverage as _KeepsAverage  # noqa: F401
from ._soap.roles import DEFAULT_LR as _DEFAULT_LR  # noqa: F401
from ._soap.roles import plain_role as _plain_role  # noqa: F401
from ._tuned.stalls import STATIONARY as _STATIONARY  # noqa: F401
from ._vr_extragradient import VRExtragradient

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
    "VRHalpernCurvature",
    "VRHalpernSOAP",
]
