"""Array types shared by every layer."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def freeze_arrays(instance: Any) -> None:
    """Give a frozen dataclass its own read-only copy of each array field."""
    for field in fields(instance):
        value = getattr(instance, field.name)
        if isinstance(value, np.ndarray):
            owned = np.array(value, order="C")
            owned.flags.writeable = False
            object.__setattr__(instance, field.name, owned)
