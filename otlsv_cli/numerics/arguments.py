"""What a kernel's arguments are, as far as its machine code depends on them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_NUMBERS = "?bBhHiIlLqQfd"  # NumPy's codes


class Kind(NamedTuple):
    cls: type
    items: tuple["Kind", ...] = ()  # of a tuple
    element: type | None = None  # of an array, as are the rest
    ndim: int = 0
    layout: str = ""  # C, F, or A for neither
    writeable: bool = False

    def classes(self) -> Iterator[type]:
        """Yield every class that an argument of this kind is checked against."""
        yield self.cls
        if self.element:
            yield self.element
        for item in self.items:
            yield from item.classes()

    def facts(self) -> object:
        """Return a description that is the same in every process."""
        element = self.element and np.dtype(self.element).char
        fields, items = getattr(self.cls, "_fields", None), [item.facts() for item in self.items]
        return repr(self.cls), fields, items, element, self.ndim, self.layout, self.writeable


def kind_of(value: Any) -> Kind | None:
    """Return None for all but real numbers, arrays of them, None, and tuples of any of these."""
    cls = type(value)
    if cls is np.ndarray:
        dtype, flags = value.dtype, value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        known = dtype.char in _NUMBERS and dtype.isnative
        return Kind(cls, (), dtype.type, value.ndim, layout, flags.writeable) if known else None
    if isinstance(value, tuple):
        items = tuple(filter(None, map(kind_of, value)))
        return Kind(cls, items) if len(items) == len(value) else None
    if isinstance(value, np.generic):
        known = value.dtype.char in _NUMBERS and cls is value.dtype.type
    else:
        known = value is None or cls in (float, bool) or (cls is int and abs(value) < 2**63)
    return Kind(cls) if known else None
