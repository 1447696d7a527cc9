"""Sensitivities that carry their errors through sums."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats

_ERRORS = 3.0  # standard errors in an error, as for a price


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Errors keep their signs until they are asked for, so that they cancel where values do.

    Replicates with the same number may share their noise, and no others do. So a sum's standard
    error is still the spread of its replicates.
    """

    values: Floats  # (n,)
    doubts: Floats  # (kinds, n) how far each kind of bias may move them; no rows if there is none
    noise: Floats  # (replicates, n) whose squares sum to the variance; no rows if none is simulated

    @classmethod
    def of(
        cls, values: Floats, doubts: Floats | None, replicates: Floats | None
    ) -> "Sensitivities":
        """`replicates` are independent estimates, (replicates, n). Only their spread is used."""
        noise = none = np.zeros((0, len(values)))
        if replicates is not None:
            count = len(replicates)
            noise = (replicates - replicates.mean(axis=0)) / np.sqrt(count * (count - 1))
        return cls(values, none if doubts is None else doubts, noise)

    def errors(self) -> Floats:
        """Return three standard errors and the biases: (n,)."""
        stderr = np.linalg.norm(self.noise, axis=0)
        return np.asarray(_ERRORS * stderr + np.abs(self.doubts).sum(axis=0))

    def summed(self, members: Floats) -> "Sensitivities":
        """Return the sums that the columns of `members`, (n, sums), pick out."""
        return Sensitivities(self.values @ members, self.doubts @ members, self.noise @ members)

    def __getitem__(self, part: slice) -> "Sensitivities":
        return Sensitivities(self.values[part], self.doubts[:, part], self.noise[:, part])

    def __add__(self, other: "Sensitivities") -> "Sensitivities":
        doubts, noise = _add(self.doubts, other.doubts), _add(self.noise, other.noise)
        return Sensitivities(self.values + other.values, doubts, noise)

    def __mul__(self, factor: float) -> "Sensitivities":
        return Sensitivities(factor * self.values, factor * self.doubts, factor * self.noise)


def _add(first: Floats, second: Floats) -> Floats:
    if len(first) and len(second):
        return first + second
    return first if len(first) else second
