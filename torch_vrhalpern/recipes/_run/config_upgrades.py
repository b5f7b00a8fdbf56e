"""From the config files of earlier releases to today's. Values are the text that was written.

A setting that a file leaves open gets today's default, whatever the file's format.
"""

from ..._runtime.formats import Format, Stored

_DROPPED_IN_5 = ("optimizer.relative", "sized_for", "dense_layer", "average", "solver", "attack_categories")
RETIRED = ("format", *_DROPPED_IN_5)


def _to_4(texts: Stored) -> Stored:
    """Release 0.4 wrote `protect: false` into older configs without being asked."""
    return {key: text for key, text in texts.items() if key != "protect" or text.lower() != "false"}


def _to_5(texts: Stored) -> Stored:
    if texts.get("sized_for", "null") != "null" and texts["sized_for"] == texts.get("minutes"):
        fade = texts.get("fade", "null")
        texts = texts | {"minutes": "null", "fade": "true" if fade == "null" else fade}
    return {key: text for key, text in texts.items() if key not in _DROPPED_IN_5}


CONFIG_FILE = Format("config", [dict, dict, _to_4, _to_5])  # formats 2 and 3 only added settings
