"""Ready trainers for GANs and robust classifiers. Unlike the rest, they load plotting and data libraries."""

from typing import TYPE_CHECKING

from .._runtime.lazy import on_demand

if TYPE_CHECKING:
    from ._run.config import OptimizerConfig
    from ._run.loading import load_data
    from ._saved.auditing import audit
    from ._saved.export import load_model
    from ._saved.sampling import sample
    from .gan._config import GanConfig
    from .gan._trainer import train_gan
    from .robust._attack import pgd
    from .robust._audit._report import AuditReport
    from .robust._config import RobustConfig
    from .robust._trainer import train_robust
    from .tables._table_gan import TableGAN
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "_run.config": ["OptimizerConfig"],
            "_saved.auditing": ["audit"],
            "_saved.export": ["load_model"],
            "_run.loading": ["load_data"],
            "gan._config": ["GanConfig"],
            "_saved.sampling": ["sample"],
            "gan._trainer": ["train_gan"],
            "tables._table_gan": ["TableGAN"],
            "robust._attack": ["pgd"],
            "robust._audit._report": ["AuditReport"],
            "robust._config": ["RobustConfig"],
            "robust._trainer": ["train_robust"],
        },
    )

__all__ = [
    "AuditReport",
    "GanConfig",
    "OptimizerConfig",
    "RobustConfig",
    "TableGAN",
    "audit",
    "load_data",
    "load_model",
    "pgd",
    "sample",
    "train_gan",
    "train_robust",
]
