"""Gambit's strategic-form files, .nfg, with payoffs listed or given as outcomes."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|[{}]|[^\s{}",]+|"')
_MOST_NESTING = 4


def _nested(tokens: Iterator[str], depth: int = 0) -> list[Any]:
    """Braces become lists."""
    if depth > _MOST_NESTING:
        raise ValueError("its braces are nested too deeply")
    items: list[Any] = []
    for token in tokens:
        if token == "}":
            if depth == 0:
                raise ValueError("a brace is closed that was not opened")
            return items
        items.append(_nested(tokens, depth + 1) if token == "{" else token)
    if depth:
        raise ValueError("a brace is never closed")
    return items


def _is_text(item: Any) -> bool:
    return isinstance(item, str) and item.startswith('"')


def _number(token: str) -> float:
    above, _, below = token.partition("/")
    return float(above) / float(below or 1)


def _names(strategies: Any) -> list[str] | None:
    return [re.sub(r"\\(.)", r"\1", name[1:-1]) for name in strategies] if isinstance(strategies, list) else None


def read_nfg(text: str) -> tuple[np.ndarray, list[str] | None, list[str] | None]:
    """Both players' payoffs, of shape (rows, columns, 2), and their strategies' names. The first has the rows."""
    try:
        _, _, _, _, players, strategies, *body = _nested(token[0] for token in _TOKEN.finditer(text))
        if len(players) != 2:
            raise ValueError(f"it has {len(players)} players")
        rows, columns = (len(each) if isinstance(each, list) else int(each) for each in strategies)
        body = body[1:] if _is_text(body[0]) else body  # a comment
        if isinstance(body[0], list):
            outcomes = {0: [0.0, 0.0]} | {n: list(map(_number, each[1:])) for n, each in enumerate(body[0], 1)}
            payoffs = np.array([outcomes[int(number)] for number in body[1:]])
        else:
            payoffs = np.array(list(map(_number, body)))
        if payoffs.size != 2 * rows * columns:
            raise ValueError(
                f"it has {payoffs.size} payoffs, and {rows} x {columns} strategies need {2 * rows * columns}"
            )
        return payoffs.reshape(columns, rows, 2).transpose(1, 0, 2), _names(strategies[0]), _names(strategies[1])
    except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise ValueError(f"{error}. Give a whole Gambit .nfg file of a game for two players.") from None
