"""Values as a safe load accepts them."""

from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Replace NumPy's numbers and arrays, such as an lr from `np.logspace`, which `weights_only=True` refuses."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value
