"""Linear programmes, by the dual simplex method of the HiGHS that comes with SciPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.maths.compiled import scipy_part

_OPTIONS = {"output_flag": False, "presolve": "off", "solver": "simplex", "simplex_strategy": 1}


class NoOptimumError(ArithmeticError):
    """Its message is the solver's."""


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise cost x, where A x <= limits and 0 <= x <= most."""

    cost: Floats  # (n,)
    most: Floats  # (n,)
    limits: Floats  # (m,)
    rows: Ints  # of each of A's entries; those in the same place add up
    columns: Ints
    entries: Floats

    def solve(self) -> Floats:
        try:
            return self._by_highs(scipy_part("optimize._highspy._core"))
        except (ImportError, AttributeError, TypeError):
            return self._by_linprog()

    def _by_columns(self) -> tuple[Floats, Ints, Ints]:
        """Return A's entries, their rows, and where each column starts."""
        height = max(len(self.limits), 1)
        places, place = np.unique(self.columns * height + self.rows, return_inverse=True)
        starts = np.searchsorted(places, height * np.arange(len(self.cost) + 1))
        return np.bincount(place, self.entries).astype(float), places % height, starts

    def _by_highs(self, highs: Any) -> Floats:
        model, solver = highs.HighsLp(), highs._Highs()
        matrix = model.a_matrix_
        model.num_col_ = matrix.num_col_ = len(self.cost)
        model.num_row_ = matrix.num_row_ = len(self.limits)
        model.col_cost_ = self.cost
        model.col_lower_, model.col_upper_ = np.zeros(len(self.most)), self.most
        model.row_lower_, model.row_upper_ = np.full(len(self.limits), -np.inf), self.limits
        matrix.format_ = highs.MatrixFormat.kColwise
        matrix.value_, matrix.index_, matrix.start_ = (part.tolist() for part in self._by_columns())
        for option in _OPTIONS.items():
            solver.setOptionValue(*option)
        if solver.passModel(model) == highs.HighsStatus.kError:
            raise NoOptimumError("Model error")
        solver.run()
        if (status := solver.getModelStatus()) != highs.HighsModelStatus.kOptimal:
            raise NoOptimumError(solver.modelStatusToString(status))
        return np.array(solver.getSolution().col_value)

    def _by_linprog(self) -> Floats:
        from scipy.optimize import linprog
        from scipy.sparse import csc_array

        solver: Any = linprog  # its stubs know no sparse matrices
        entries, *indices = self._by_columns()
        parts: Any = entries, *(part.astype(np.int32) for part in indices)
        result = solver(
            self.cost,
            A_ub=csc_array(parts, shape=(len(self.limits), len(self.cost))),
            b_ub=self.limits,
            bounds=np.column_stack([np.zeros(len(self.most)), self.most]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not result.success:
            raise NoOptimumError(result.message)
        return np.asarray(result.x)
