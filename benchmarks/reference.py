"""The tests' Heston models and their book of reference prices."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from models import EQUITY, heston_surface, reference_book

__all__ = ["DIVIDEND", "EQUITY", "RATE", "SPOT", "pure_heston", "reference_book"]

SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01


def pure_heston(heston):
    return heston_surface(heston, 1.0, SPOT, RATE, DIVIDEND)
