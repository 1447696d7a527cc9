"""Start a calibration from an earlier one to nearly the same quotes."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.settings import Reference, SolverSettings
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics.european import floored_vega
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.numerics.operators import bracket

COLD_START = "The warm start was not used, and this was a cold start"


@dataclass(frozen=True, eq=False)
class Start:
    """Where an earlier calibration ended, carried over to these targets and this grid."""

    multipliers: Floats
    bias: Floats
    finer: Floats | None  # what the finer pricing grids added to the first rung's prices
    centre: Centre
    trial: Floats


@dataclass(frozen=True, eq=False)
class WarmStart:
    record: DualRecord
    heston: Heston  # as used, after mixing

    def objection(
        self, targets: Targets, reference: Reference, solver: SolverSettings
    ) -> str | None:
        """Return why this run is no place to start from, or None if it is."""
        if not solver.correction or solver.p != self.record.p:
            return "it suits only runs with the same solver.p, and with solver.correction on"
        if self.record.multipliers.any() and self.record.smoothed != (solver.smoothing > 0):
            return "one of the two runs has solver.smoothing and the other has none"
        # Until the centre moves, the paper's model is the transport one.
        if solver.model != self.record.model and (
            self.record.recentred or "classical" in (solver.model, self.record.model)
        ):
            return f"it has model {self.record.model}, not {solver.model}"
        if reference.mixing != self.record.mixing:
            return f"it has mixing {self.record.mixing:g}, not {reference.mixing:g}"
        if freed := [name for name in self.record.pinned if name not in reference.given()]:
            return f"it was given {', '.join(freed)}, which this run is to fit"
        for name, value in asdict(self.reference_model(reference)).items():
            if abs(value - (old := getattr(self.heston, name))) > thresholds.PARAMETER_CHANGE * abs(
                old
            ):
                return f"it has {name} = {old:.4g}, far from {value:.4g}"
        old_vols = self._interpolate(targets, self.record.targets.vol, np.nan)
        shared = np.isfinite(old_vols)
        if shared.mean() < thresholds.LEAST_SHARED:
            return "most of the quotes have maturities that it lacks"
        if (
            change := np.median(np.abs(old_vols / targets.vol - 1)[shared])
        ) > thresholds.VOL_CHANGE:
            return f"its vols differ from these by {change:.0%} of their size"
        return None

    def reference_model(self, reference: Reference) -> Heston:
        """Return the given parameters, and the old run's in place of those to be fitted."""
        return replace(self.heston, **reference.mixed())

    def adapt(self, mesh: Mesh, targets: Targets) -> Mesh:
        """Keep the old nodes where the quotes have hardly moved, so that the old bias holds."""
        record, old = self.record, self.record.targets
        moved = np.abs(self._interpolate(targets, old.k, np.inf) - targets.k) / targets.deviation
        same_horizon = abs(np.log(mesh.t[-1] / record.t[-1])) < thresholds.MATURITY_CHANGE
        if moved.max() > thresholds.SAME_STRIKES or not (same_horizon and record.follows_mean):
            return mesh
        if not 0.8 < len(record.x) / len(mesh.x) < 1.25 or len(record.w) < len(mesh.w):
            return mesh
        return replace(mesh, x=record.x, w=record.w)

    def start(self, mesh: Mesh, targets: Targets) -> Start:
        record, old = self.record, self.record.targets
        vega = floored_vega(targets.k, targets.maturity, targets.vol)
        old_vega = floored_vega(old.k, old.maturity, old.vol)
        return Start(
            multipliers=self._handed_on(targets, record.multipliers / old_vega) * vega,
            bias=self._interpolate(targets, record.bias, 0.0),
            finer=self._interpolate(targets, record.finer, 0.0) * vega,
            centre=self._centre(mesh, targets),
            trial=self._handed_on(targets, record.trial / old_vega) * vega,
        )

    def _handed_on(self, targets: Targets, amounts: Floats) -> Floats:
        """Pass each old holding of options to the nearest new strike."""
        held, old_k = np.zeros(len(targets)), self.record.targets.k
        for rows, old_rows in self._pairs(targets):
            nearest = np.abs(old_k[old_rows, None] - targets.k[rows]).argmin(axis=1)
            np.add.at(held, rows[nearest], amounts[old_rows])
        return held

    def _pairs(self, targets: Targets) -> list[tuple[Ints, Ints]]:
        """Return the rows of new and old smiles that are each other's nearest in maturity."""
        old = self.record.targets
        gaps = np.abs(np.log(np.unique(targets.maturity)[:, None] / np.unique(old.maturity)))
        nearest = (gaps == gaps.min(axis=0)) & (gaps == gaps.min(axis=1, keepdims=True))
        smiles, old_smiles = targets.smiles(), old.smiles()
        pairs = np.argwhere(nearest & (gaps < thresholds.MATURITY_CHANGE))
        return [(smiles[i], old_smiles[j]) for i, j in pairs]

    def _interpolate(self, targets: Targets, values: Floats, otherwise: float) -> Floats:
        """Carry a value of each old quote along its smile to the new strikes."""
        carried, old_k = np.full(len(targets), otherwise), self.record.targets.k
        for rows, old_rows in self._pairs(targets):
            carried[rows] = np.interp(targets.k[rows], old_k[old_rows], values[old_rows])
        return carried

    def _centre(self, mesh: Mesh, targets: Targets) -> Centre:
        """Carry the cost's centre over, with time stretched so that the maturities meet."""
        record, pairs = self.record, self._pairs(targets)
        knots = [0.0] + [targets.maturity[rows[0]] for rows, _ in pairs]
        old_knots = [0.0] + [record.targets.maturity[rows[0]] for _, rows in pairs]
        middles = mesh.t[:-1] + mesh.dt / 2
        times = np.interp(middles, knots, old_knots) + np.maximum(middles - knots[-1], 0.0)
        steps = np.minimum(np.searchsorted(record.t, times), len(record.centre)) - 1
        old = record.whole_centre

        def carried(field: Floats) -> Floats:
            return _resample(field[steps], record.x, mesh.x, axis=1)

        values = None
        if old.values is not None:
            logs = carried(np.log(old.values))
            if logs.shape[2] > 1:
                logs = _resample(logs, record.w, mesh.v[0] / mesh.scale[0], axis=2)
            values = np.exp(logs)
        return replace(
            old,
            values=values,
            shift=None,  # the vanillas are matched first, and the exotics from there
            coupling=None if old.coupling is None else np.exp(carried(np.log(old.coupling))),
            smooth=None if old.smooth is None else carried(old.smooth),
        )


def _resample(values: Floats, nodes: Floats, points: Floats, axis: int) -> Floats:
    below, share = bracket(nodes, points)
    low, high = (values.take(below + n, axis).swapaxes(axis, -1) for n in (0, 1))
    return np.ascontiguousarray((low + share * (high - low)).swapaxes(axis, -1))
