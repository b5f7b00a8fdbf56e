"""Ready trainers for GANs and robust classifiers. Unlike the rest, they load plotting and data libraries."""

from typing import TYPE_CHECKING

from .._runtime.extras import has_tables
from .._runtime.lazy import on_demand

if TYPE_CHECKING:
    from ._audit.report import AuditReport as AuditReport
    from ._commands.auditing import audit as audit
    from ._commands.data import load_data as load_data
    from ._commands.export import load_model as load_model
    from ._commands.sampling import sample as sample
    from ._commands.training import train_gan as train_gan
    from ._commands.training import train_robust as train_robust
    from ._run.config import OptimizerConfig as OptimizerConfig
    from .gan._config import GanConfig as GanConfig
    from .robust._attack import pgd as pgd
    from .robust._config import RobustConfig as RobustConfig
    from .tables._table_gan import TableGAN as TableGAN

_HOMES = {
    "AuditReport": "_audit.report",
    "GanConfig": "gan._config",
    "OptimizerConfig": "_run.config",
    "RobustConfig": "robust._config",
    "TableGAN": "tables._table_gan",
    "audit": "_commands.auditing",
    "load_data": "_commands.data",
    "load_model": "_commands.export",
    "pgd": "robust._attack",
    "sample": "_commands.sampling",
    "train_gan": "_commands.training",
    "train_robust": "_commands.training",
}
if not TYPE_CHECKING:
    __getattr__, __dir__ = on_demand(__name__, lambda name: [_HOMES[name]] if name in _HOMES else [])
    __all__ = [name for name in _HOMES if name != "TableGAN" or has_tables()]  # `import *` works without that extra
