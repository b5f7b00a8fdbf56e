"""Generated vectors as a CSV table in the data's own columns."""

import csv
import io
from collections.abc import Iterable, Sequence

from torch import Tensor

from ..._data.reading import Column
from ..._data.text.cells import as_text


def sample_table(samples: Tensor, columns: Sequence[Column], label: str, labels: Iterable[str] | None) -> bytes:
    """Data that was no table gets the columns x1, x2 and so on. Any `labels` come last, under the name `label`."""
    flat = samples.flatten(1)
    columns = columns or [Column(f"x{number + 1}") for number in range(flat.shape[1])]
    cells = {}
    for column, part in zip(columns, flat.split([len(column.categories or [0]) for column in columns], 1)):
        if column.categories:
            cells[column.name] = [as_text(column.categories[code]) for code in part.argmax(1).tolist()]
        else:
            cells[column.name] = [f"{value:.8g}" for value in part[:, 0].tolist()]
    if labels is not None:
        cells[label] = list(map(as_text, labels))
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(as_text, cells))
    writer.writerows(zip(*cells.values()))
    return text.getvalue().encode(errors="backslashreplace")
