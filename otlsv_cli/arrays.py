"""Array types shared by every layer."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def freeze_arrays(instance: Any) -> None:
    """Make each array field of a frozen dataclass read-only, copying any that could change."""
    for field in fields(instance):
        value = getattr(instance, field.name)
        if isinstance(value, np.ndarray) and not _is_frozen(value):
            owned = np.array(value, order="C")
            owned.flags.writeable = False
            object.__setattr__(instance, field.name, owned)


def _is_frozen(array: NDArray[Any]) -> bool:
    return array.flags.owndata and array.flags.c_contiguous and not array.flags.writeable
