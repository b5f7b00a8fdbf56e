"""The files that a recipe writes beside the checkpoints. A list of their hashes tells them from the user's."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from ...training import _checkpoint, _folder

CONFIG, METRICS, DATA, REPORT = "config.yaml", "metrics.json", "data.json", "report.html"
AUDIT = "audit.html"
METADATA = "metadata.json"  # inside an exported model
_LIST = ".vrhalpern.json"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def listed_hashes(folder: Path) -> dict[str, list[str]]:
    try:
        return json.loads((folder / _LIST).read_bytes())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}


class OwnFiles:
    """Make it while the folder is locked.

    Args:
        names: all that the recipe may write.
        holds_a_run: whether one has been here. A file that is not listed is then set aside, and not refused.
    """

    def __init__(self, folder: Path, names: Sequence[str], holds_a_run: bool) -> None:
        self._folder = folder
        present = [folder / name for name in names if (folder / name).exists()]
        self._hashes = listed_hashes(folder)
        for path in present:
            if path.name not in self._hashes and not (holds_a_run and path.is_file()):
                raise _folder.not_ours(path)
        self.paths = [path for path in present if self._is_unchanged(path)]

    def _is_unchanged(self, path: Path) -> bool:
        return path.is_file() and _hash(path.read_bytes()) in self._hashes.get(path.name, ())

    def write(self, name: str, content: bytes | str) -> None:
        """Write a file.

        The list of hashes is written first, with the old hash too, so that it is valid after any crash.
        """
        data, path = content.encode() if isinstance(content, str) else content, self._folder / name
        if path.exists() and not self._is_unchanged(path):
            _folder.set_aside(path)
        self._hashes[name] = [_hash(data), _hash(path.read_bytes())] if path.exists() else [_hash(data)]
        listing = json.dumps({"format": 1, "files": self._hashes}).encode()
        _checkpoint.write_file(self._folder / _LIST, listing)
        _checkpoint.write_file(path, data)
