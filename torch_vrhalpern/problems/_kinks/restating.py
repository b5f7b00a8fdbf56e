"""Meeting the kinks while a loss is computed, and giving each its switch."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .rewrites import REWRITES
from .switches import Switches

_SIGNS = dict.fromkeys(["gt", "ge", "greater", "greater_equal", "__gt__", "__ge__"], 1)
_SIGNS |= dict.fromkeys(["lt", "le", "less", "less_equal", "__lt__", "__le__"], -1)
_CASTS = {"float", "double", "to", "type", "type_as"}
_PRODUCTS = {"mul", "multiply", "__mul__", "__rmul__"}
_NEGATIONS = {"__invert__", "logical_not", "bitwise_not"}
_OPERANDS = ("condition", "mask", "input", "other", "value")  # keywords, in the order of their positions


class Restating(Switches, TorchFunctionMode):
    """Within this context, torch's functions that have kinks are replaced by their rewrites."""

    def __init__(self, positions: Tensor | None) -> None:
        Switches.__init__(self, positions)
        TorchFunctionMode.__init__(self)
        self._masks: dict[Tensor, Tensor] = {}  # the results of comparisons, and their margins

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        operands = [*args, *(kwargs[key] for key in _OPERANDS if key in kwargs)]
        if self._masks and (result := self._with_mask(name, operands, kwargs)) is not None:
            return result
        rewrite = REWRITES.get(name.strip("_"))
        if (rewrite is None and name not in _SIGNS) or not any(map(_is_tracked, [*args, *kwargs.values()])):
            return function(*args, **kwargs)
        if rewrite is None:
            mask = function(*args, **kwargs)
            if len(operands) == 2:
                self._masks[mask] = _SIGNS[name] * (operands[0] - operands[1])
            return mask
        in_place = kwargs.get("inplace") or (name.endswith("_") and not name.endswith("__"))
        given = (args[0].clone(), *args[1:]) if in_place else args
        try:
            result = rewrite(self, *given, **kwargs)
        except TypeError:  # a form of the call that the rewrite does not know
            result = None
        if result is None:
            return function(*args, **kwargs)
        return args[0].copy_(result) if in_place else result

    def _with_mask(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
        """Kinks that are written with a comparison: `where(e > 0, a, b)`, `(e > 0) * e` or `(e > 0).float()`."""
        found = [number for number, arg in enumerate(args) if isinstance(arg, Tensor) and arg in self._masks]
        if len(found) != 1:
            return None
        mask, others = args[found[0]], [arg for number, arg in enumerate(args) if number != found[0]]
        margin = self._masks[mask]
        if name in _NEGATIONS:
            self._masks[negated := ~mask] = -margin
            return negated
        if name in _CASTS and found == [0]:
            cast = getattr(mask, name)(*others, **{key: kwargs[key] for key in kwargs if key not in _OPERANDS})
            return self.switch(margin).clone() if isinstance(cast, Tensor) and cast.is_floating_point() else None
        if name in _PRODUCTS and len(others) == 1:
            return self.switch(margin) * others[0]
        if name == "masked_fill" and len(others) == 2:
            name, others = "where", others[::-1]
        if name == "where" and len(others) == 2 and any(map(_is_tracked, others)):
            return self.choice(mask, margin, *others)
        if name == "where" and len(others) == 2:
            return others[1] + self.switch(margin) * (others[0] - others[1])
        return None


def _is_tracked(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
