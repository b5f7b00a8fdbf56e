"""The n and b of a finite sum: as the user gave them, or as a game's closures show them."""

from typing import Any

from ..._runtime import checks, ranks
from ..._runtime.closure import AnyClosure, Closure
from .progress import Progress


def set_given(optimizer: Any, num_samples: int | None, batch_size: int | None, **others: Any) -> None:
    """Call this first in `__init__`. `others` are the arguments whose defaults depend on n and b."""
    sizes = {"num_samples": num_samples, "batch_size": batch_size}
    for name, value in sizes.items():
        if value is not None:
            checks.count(name, value)
    optimizer._left_open = frozenset(name for name, value in (sizes | others).items() if value is None)
    optimizer.num_samples = num_samples or 0
    optimizer.batch_size = batch_size or optimizer._default_batch_size(optimizer.num_samples)


def learn(optimizer: Any, progress: Progress, closure: AnyClosure | None, full_closure: AnyClosure | None) -> None:
    """Set n and b before a step. b is stored, since a resumed run may begin with a short batch."""
    owner, left_open = type(optimizer).__name__, optimizer._left_open
    n = _num_samples(owner, None if "num_samples" in left_open else optimizer.num_samples, full_closure)
    given = None if "batch_size" in left_open else optimizer.batch_size
    if progress.steps == 0 or not (given or progress.batch_size):
        progress.batch_size = _batch_size(owner, given, closure, n) or optimizer._default_batch_size(n)
    progress.num_samples = optimizer.num_samples = n
    optimizer.batch_size = given or progress.batch_size
    optimizer._follow_sizes(progress)


def _num_samples(owner: str, given: int | None, full_closure: AnyClosure | None) -> int:
    if not isinstance(full_closure, Closure):
        if given is None:
            raise TypeError(
                f"{owner} cannot tell from a plain closure how many samples there are. Build it with num_samples=, or "
                "step it with a GameModule's closures."
            )
        return given
    found = full_closure.count()
    if given not in (None, found):
        raise ValueError(
            f"{owner} was built with num_samples={given}, and the loader has {found} samples. Leave num_samples out."
        )
    return found


def _batch_size(owner: str, given: int | None, closure: AnyClosure | None, num_samples: int) -> int | None:
    """The size of a run's first batch, over all ranks."""
    found = sum(ranks.from_all(closure.count())) if isinstance(closure, Closure) else 0
    if given is not None and found and found not in (given, min(given, num_samples)):
        raise ValueError(
            f"{owner} was built with batch_size={given}, and its first batch has {found} samples. Leave batch_size out."
        )
    return found or given
