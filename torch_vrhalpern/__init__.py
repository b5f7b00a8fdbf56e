"""Min-max training in PyTorch with the variance-reduced Halpern iteration."""

from typing import TYPE_CHECKING

from ._runtime.lazy import on_demand

if TYPE_CHECKING:
    from . import prox
    from .game import (
        AdversarialGame,
        ConstrainedGame,
        GameModule,
        WorstGroupGame,
        estimate_lipschitz,
        estimate_sample_lipschitz,
    )
    from .optim import (
        ExtraAdam,
        ExtraAnchoredGradient,
        Extragradient,
        InexactHalpern,
        NonFiniteError,
        OptimisticAdam,
        VRExtragradient,
        VRFoRB,
        VRHalpern,
        VRHalpernAdam,
        VRHalpernCurvature,
        VRHalpernSOAP,
    )
    from .problems import MatrixGame, QuadraticSaddle, SolveResult, solve
    from .sampling import FreshSampler, ImportanceSampler
    from .training import CheckpointError, Finding, FitResult, Study, TensorBoardLogger, compare, fit
else:
    _LAYERS = ("prox", "sampling", "optim", "game", "training", "problems")  # each loads those before it anyway
    __getattr__, __dir__ = on_demand(__name__, lambda name: _LAYERS if name in (*__all__, *_LAYERS) else ())

__version__ = "0.5.0"

__all__ = [
    "AdversarialGame",
    "CheckpointError",
    "ConstrainedGame",
    "ExtraAdam",
    "ExtraAnchoredGradient",
    "Extragradient",
    "Finding",
    "FitResult",
    "FreshSampler",
    "GameModule",
    "ImportanceSampler",
    "InexactHalpern",
    "MatrixGame",
    "NonFiniteError",
    "OptimisticAdam",
    "QuadraticSaddle",
    "SolveResult",
    "Study",
    "TensorBoardLogger",
    "VRExtragradient",
    "VRFoRB",
    "VRHalpern",
    "VRHalpernAdam",
    "VRHalpernCurvature",
    "VRHalpernSOAP",
    "WorstGroupGame",
    "compare",
    "estimate_lipschitz",
    "estimate_sample_lipschitz",
    "fit",
    "prox",
    "solve",
]
