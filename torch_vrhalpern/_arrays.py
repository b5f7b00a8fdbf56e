"""Reading NumPy's files without pickles, and with errors that name the file."""

import math
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np


def read_npy(file: IO[bytes], label: str | Path, max_entries: int, text: bool = False) -> np.ndarray:
    """The array of numbers (or `text`) in an open .npy file. Its header is checked before any data is loaded."""
    kinds = "biufUS" if text else "biuf"
    try:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.kind in kinds and math.prod(shape) <= max_entries:
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(f"{label} is not a whole .npy file ({error}). Save it again with numpy.save.") from error
    if dtype.kind not in kinds:
        raise ValueError(f"{label} holds {dtype} values, and pickles are never loaded. Save an array of real numbers.")
    raise ValueError(f"{label} has shape {shape}, over the limit of {max_entries:,} entries. Use a smaller array.")
