"""The help for a recipe's settings."""

import inspect
import re
import textwrap
from typing import Any

from ..recipes import GanConfig, OptimizerConfig, RobustConfig
from ..recipes._data.data_settings import DataSettings
from ..recipes._run import config_file
from ..recipes._run.config import SHARED_DEFAULTS
from ..recipes.gan import _config as gan
from ..recipes.reproduce._config import ReproduceConfig
from ..recipes.robust import _config as robust

CONFIGS: dict[str, Any] = {"gan": GanConfig, "robust": RobustConfig, "reproduce": ReproduceConfig}
_DEFAULTS = {"gan": SHARED_DEFAULTS | gan.DEFAULTS, "robust": SHARED_DEFAULTS | robust.DEFAULTS}
_FOR_ANY_DATA = "settings for any data"
_KINDS_OF_DATA = {
    "settings for pictures": "image_size layout subset keep_shape transparency augment flip whiten "
    "batch_norm backbone warm_steps start_from features shift activation",
    "settings for tables, which need the `tables` extra": "ignore missing header sheet encoding decimal dates person "
    "protect unprotected kinds rules no_rules holdout fixed relative_epsilon",
    "settings for a torch Dataset": "workers",
}


def describe_settings(name: str) -> str:
    """Each setting with its default and its line from the config's docstring, under the kind of data that it serves."""
    notes, config = {}, CONFIGS.get(name, DataSettings)
    for kind in (*config.__mro__[-2::-1], OptimizerConfig):
        prefix = "optimizer." if kind is OptimizerConfig else ""
        for key, note in re.findall(r"^ +(\w+): (.+(?:\n {8,}(?!\w+: ).+)*)", inspect.getdoc(kind) or "", re.MULTILINE):
            notes[prefix + key] = " ".join(note.split())
    first = "settings" if config is ReproduceConfig else _FOR_ANY_DATA
    sections: dict[str, list[str]] = {title: [] for title in (first, *_KINDS_OF_DATA)}
    for key, default in (config_file.flatten(config()) | _DEFAULTS.get(name, {})).items():
        shown = str(default).lower() if isinstance(default, bool) else default
        note = notes[key] + ("" if default is None or "default" in notes[key] else f" The default is {shown}.")
        title = next((title for title, keys in _KINDS_OF_DATA.items() if key in keys.split()), first)
        sections[title].append(textwrap.fill(note, 100, initial_indent=f"  --{key:<30}", subsequent_indent=" " * 34))
    opening = f"Give a setting as --name VALUE{', or in the config file' if name in CONFIGS else ''}."
    return "\n\n".join([opening, *("\n".join([f"{title}:", *lines]) for title, lines in sections.items() if lines)])
