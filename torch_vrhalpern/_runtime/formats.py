"""Versions of what is stored. Each stored kind has a chain of upgrades, and no other code reads a version."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Stored = dict[str, Any]


class Format(NamedTuple):
    """A stored kind.

    Attributes:
        name: for messages, such as "state dict".
        upgrades: the first turns version 1 into version 2, and so on. None of them changes its argument.
        error: the type that is raised for an unknown version.
    """

    name: str
    upgrades: Sequence[Callable[[Stored], Stored]] = ()
    error: type[Exception] = ValueError

    @property
    def version(self) -> int:
        return len(self.upgrades) + 1

    def stamped(self, content: Stored) -> Stored:
        return {"format": self.version, **content}

    def upgraded(self, stored: Any, version: Any = None) -> Stored:
        """The content in today's version, without its stamp. `version` is for a stamp that is kept elsewhere."""
        content = dict(stored)
        version = content.pop("format", version)
        if version not in range(1, self.version + 1):
            raise self.error(
                f"This {self.name} has format {version}; this release reads formats up to {self.version}. "
                "Upgrade torch-vrhalpern."
            )
        for upgrade in self.upgrades[int(version) - 1 :]:
            content = upgrade(content)
        return content
