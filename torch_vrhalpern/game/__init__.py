"""Games: from players, their losses and a DataLoader to evaluations of the operator."""

from ._adversarial import AdversarialGame
from ._constrained import ConstrainedGame
from ._lipschitz import estimate_lipschitz, estimate_sample_lipschitz
from ._module import GameModule
from ._worst_group import WorstGroupGame

__all__ = [
    "AdversarialGame",
    "ConstrainedGame",
    "GameModule",
    "WorstGroupGame",
    "estimate_lipschitz",
    "estimate_sample_lipschitz",
]
