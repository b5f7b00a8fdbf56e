"""Running a game in float64, whatever its own precision. On unscaled data, float32 gradients are too inexact."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._runtime.vectors import pointing_at, precise_dtype
from ...game import GameModule

_NARROW = torch.float32, torch.float16, torch.bfloat16
_CASTS = {"float", "half", "bfloat16"}
_WRITING = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__set__"}


def widened(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype in _NARROW else value
    if type(value) in (list, tuple):
        return type(value)(map(widened, value))
    return torch.float64 if isinstance(value, torch.dtype) and value in _NARROW else value


class Widening(TorchFunctionMode):
    """Casts every operand to float64, including constants outside the module, which `game.double()` would miss."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name == "__get__":  # an attribute, such as the shape
            return function(*args)
        if name in _CASTS:
            return args[0].double()
        options = {key: widened(value) for key, value in (kwargs or {}).items()}
        if name in _WRITING or (name.endswith("_") and not name.endswith("__")):
            return function(args[0], *map(widened, args[1:]), **options)
        result = function(*map(widened, args), **options)
        return widened(result) if isinstance(result, Tensor) else result


@contextlib.contextmanager
def overriding(game: GameModule, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> Iterator[None]:
    """Within the context, the game's own methods that give losses are wrapped."""
    names = [name for name in ("losses", "payoff", "player_loss") if game._defines(name)]
    before = {name: vars(game)[name] for name in names if name in vars(game)}
    vars(game).update({name: wrap(getattr(game, name)) for name in names})
    try:
        yield
    finally:
        for name in names:
            del vars(game)[name]
        vars(game).update(before)


@contextlib.contextmanager
def in_float64(game: GameModule) -> Iterator[None]:
    """The parameters are copies. At the end their values go, rounded, into the game's own."""
    params = list(game._trainable().values())
    dtype, gradients = precise_dtype(params[0].device), [param.grad for param in params]

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        def wide_method(*args: Any) -> Any:
            with Widening():
                return method(*args)

        return wide_method

    is_narrow = dtype == torch.float64 and any(param.dtype != dtype for param in game.parameters())
    reached = [param.detach().to(dtype, copy=True) for param in params]
    for param in params:
        param.grad = None
    try:
        with pointing_at(params, reached), overriding(game, wrap) if is_narrow else contextlib.nullcontext():
            try:
                yield
            finally:
                reached = [param.detach() for param in params]
    finally:
        for param, value, gradient in zip(params, reached, gradients):
            param.detach().copy_(value)
            param.grad = gradient
