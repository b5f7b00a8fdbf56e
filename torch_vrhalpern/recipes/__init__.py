"""Ready trainers for GANs and robust classifiers. This package, unlike the rest, loads plotting and data libraries."""

from ._attack import pgd
from ._config import GanConfig, OptimizerConfig, RobustConfig
from ._gan import sample, train_gan
from ._robust import train_robust

__all__ = ["GanConfig", "OptimizerConfig", "RobustConfig", "pgd", "sample", "train_gan", "train_robust"]
