"""`vrhalpern solve`: the solution of a matrix game in a file, as text or JSON."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from ..problems import MatrixGame, solve
from ..recipes._data.payoffs.matrix import Table, read_matrix
from ..recipes._data.text.cells import DECIMAL_MARKS
from ..recipes._data.text.strings import listed, printable
from ._scores import MISSED_TOLERANCE

_SHOWN = 20


def _account(path: Path, table: Table) -> str:
    size = " x ".join(map(str, table.values.shape))
    lines = [f"Read {path}: a {size} game, with payoffs from {table.values.min():g} to {table.values.max():g}."]
    for side, names in ("Rows", table.row_labels), ("Columns", table.column_labels):
        lines.append(f"{side}: {listed(names)}." if names else f"{side} have no labels.")
    return "\n  ".join(map(printable, [*lines, *table.notes]))


def run(args: argparse.Namespace) -> int:
    decimal = DECIMAL_MARKS[args.decimal]
    table = read_matrix(args.file, args.labels, decimal, args.sheet, args.pairs)
    report, converged = _solved(args.file, table, args.tol, args.max_epochs, args.minimiser, args.json)
    print(report)
    return 0 if converged else MISSED_TOLERANCE


def _solved(
    path: Path, table: Table, tol: float | None, max_epochs: float | None, minimiser: str, as_json: bool
) -> tuple[str, bool]:
    """Prints what was read. Returns the report, and whether the game was solved."""
    rows_minimise = minimiser == "rows"
    try:
        game = MatrixGame(table.values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    print(_account(path, table), file=sys.stderr if as_json else sys.stdout, flush=True)
    result = solve(MatrixGame(game.A.T) if rows_minimise else game, tol=tol, max_epochs=max_epochs)
    players: dict[str, dict[str, Any]] = {}
    for side, names, key in zip(
        ("row", "column"), (table.row_labels, table.column_labels), "xy" if rows_minimise else "yx"
    ):
        strategy = result.solution[key].tolist()
        players[side] = {
            "role": "minimises" if key == "x" else "maximises",
            "labels": names or [f"{side} {number}" for number in range(1, len(strategy) + 1)],
            "strategy": strategy,
        }
    if as_json:
        fields = {
            name: getattr(result, name) for name in ("converged", "message", "value", "gap", "residual", "relative_gap")
        }
        fields["notes"] = table.notes
        return json.dumps(fields | {f"{side}s": player for side, player in players.items()}, indent=1), result.converged
    lines = [
        f"The row player {players['row']['role']}, and the column player {players['column']['role']}.",
        f"Value {result.value:.10g}, duality gap {result.gap:.2g}. {result.message}",
    ]
    for side, player in players.items():
        played = [(name, share) for name, share in zip(player["labels"], player["strategy"]) if share >= 5e-7]
        if len(played) > _SHOWN:
            played.sort(key=lambda item: -item[1])
        lines += ["", f"The {side} player ({player['role']}) plays:"]
        lines += [f"  {share:.6f}  {printable(name)}" for name, share in played[:_SHOWN]]
        if len(played) > _SHOWN:
            lines.append(f"  ... and {len(played) - _SHOWN} more; --json lists them all")
    return "\n".join(lines), result.converged
