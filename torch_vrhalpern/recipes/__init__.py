"""Ready trainers for GANs and robust classifiers. This package, unlike the rest, loads plotting and data libraries."""

from ._config import OptimizerConfig
from ._loading import load_data
from .gan._config import GanConfig
from .gan._samples import sample
from .gan._trainer import train_gan
from .robust._attack import pgd
from .robust._config import RobustConfig
from .robust._trainer import train_robust

__all__ = ["GanConfig", "OptimizerConfig", "RobustConfig", "load_data", "pgd", "sample", "train_gan", "train_robust"]
