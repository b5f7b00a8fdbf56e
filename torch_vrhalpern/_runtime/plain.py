"""Values as a safe load accepts them."""

from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Without NumPy's numbers and arrays, which `weights_only=True` refuses: an lr from `np.logspace` is one."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value
