"""NumPy for payoffs, imported on first use: `--help` reads the products, and must not wait."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Floats", "np"]

if TYPE_CHECKING:
    import numpy as np

    from otlsv_cli.arrays import Floats
else:

    class _NumPy:
        def __getattr__(self, name: str) -> Any:
            return getattr(import_module("numpy"), name)

    np, Floats = _NumPy(), Any
