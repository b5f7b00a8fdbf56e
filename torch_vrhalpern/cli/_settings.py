"""The help for a recipe's settings."""

import inspect
import re
import textwrap
from typing import Any

from .._files.data_settings import DataSettings
from ..recipes import GanConfig, OptimizerConfig, RobustConfig
from ..recipes._run import config_file
from ..recipes.reproduce._config import ReproduceConfig

CONFIGS: dict[str, Any] = {"gan": GanConfig, "robust": RobustConfig, "reproduce": ReproduceConfig}


def describe_settings(name: str) -> str:
    """Each setting with its default, and its line from the config's docstring."""
    notes, config = {}, CONFIGS.get(name, DataSettings)
    for kind in (*config.__mro__[-2::-1], OptimizerConfig):
        prefix = "optimizer." if kind is OptimizerConfig else ""
        for key, note in re.findall(r"^ +(\w+): (.+(?:\n {8,}(?!\w+: ).+)*)", inspect.getdoc(kind) or "", re.MULTILINE):
            notes[prefix + key] = " ".join(note.split())
    lines = [f"settings (give them as --name VALUE{', or in the config file' if name in CONFIGS else ''}):"]
    for key, default in config_file.flatten(config()).items():
        shown = str(default).lower() if isinstance(default, bool) else default
        note = notes[key] + ("" if default is None or "default" in notes[key] else f" The default is {shown}.")
        lines.append(textwrap.fill(note, 100, initial_indent=f"  --{key:<30}", subsequent_indent=" " * 34))
    return "\n".join(lines)
