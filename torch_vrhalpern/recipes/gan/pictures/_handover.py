"""Which of a run's generators is handed over: the better of the last two, or an earlier one if those copy."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...._runtime import ranks
from ._copying import Nearness
from ._game import PictureGan

_FIRST_TEST, _TESTED = 32, 256  # steps; samples


class Handover:
    """Tests the averaged generator at steps 32, 48, 64, 96 and so on, and keeps the last one that passed.

    Attributes:
        state: what each checkpoint keeps, as `RunDescription` describes it.
    """

    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.state = {"leaks": None, "kept": None, "kept_step": None, "weights": None, "passed": [], **stored}
        self._step: int | None = None

    def after_step(self, game: PictureGan, step: int, nearness: Nearness | None) -> None:
        self._step = step
        self.state.update(passed=[], kept=self.state["kept"] and "earlier")
        is_due = step >= _FIRST_TEST and (step // 3 if step % 3 == 0 else step).bit_count() == 1
        if is_due and nearness is not None:
            if _passes(_copies(game, list(game.average), nearness)):
                self.keep("earlier", list(game.average))
            self.state["leaks"] = self.state["kept"] is None

    def keep(self, which: str, weights: Sequence[Tensor]) -> None:
        copies = [weight.detach().to("cpu", copy=True) for weight in weights]
        self.state.update(kept=which, kept_step=self._step or self.state["kept_step"], weights=copies)

    def close(self, game: PictureGan, nearness: Nearness | None) -> dict[str, Any]:
        """Test the last weights and their average. Returns the scores' entry on copying."""
        final = {"last": list[Tensor](game.generator.parameters()), "averaged": list[Tensor](game.average)}
        found = {which: _copies(game, weights, nearness) for which, weights in final.items() if nearness is not None}
        self.state["passed"] = [which for which in final if which not in found or _passes(found[which])]
        for which in self.state["passed"]:
            self.keep(which, final[which])
        self.state["leaks"] = self.state["kept"] is None
        if "averaged" not in self.state["passed"] and ranks.rank() == 0:
            outcome = "No model passed, so sampling needs --protect false."
            if self.state["kept"] is not None:
                outcome = f"The model of step {self.state['kept_step']:,} is kept, which passed the test."
            logging.getLogger("torch_vrhalpern").warning(
                f"Warning: {found['averaged']['samples']:.0%} of the averaged generator's samples are copies of "
                f"training pictures. {outcome} Train on more pictures, or for less time."
            )
        return {"copies": found["averaged"]} if found else {}


def _copies(game: PictureGan, weights: Sequence[Tensor], nearness: Nearness) -> dict[str, float]:
    generator = game.trained(weights, roughly=True)
    samples = torch.cat(list(generator.pieces(generator.inputs(min(_TESTED, nearness.count), seed=0))))
    return ranks.from_first(nearness.copies(samples))


def _passes(copies: Mapping[str, float]) -> bool:
    return copies["samples"] <= copies["allowed"]
