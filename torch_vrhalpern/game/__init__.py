"""Games: from players, their losses and a DataLoader to evaluations of the operator."""

from ._lipschitz import estimate_lipschitz, estimate_sample_lipschitz
from ._module import GameModule

__all__ = ["GameModule", "estimate_lipschitz", "estimate_sample_lipschitz"]
