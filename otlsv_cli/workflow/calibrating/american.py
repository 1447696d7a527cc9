"""Correcting American quotes with the calibrated model's own early-exercise premiums."""

from dataclasses import replace

import numpy as np

from otlsv_cli.calibration.result import Fit
from otlsv_cli.files.config.load import Config
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.preparing.american.restating import restate
from otlsv_cli.preparing.cash import without_cash
from otlsv_cli.preparing.prepare import Prepared, prepare_quotes

_MATCHED = 0.7  # of the tolerance: a miss that leaves no reason to calibrate again
_GROWTH, _DRIFT = 1.1, 0.2  # nor does one that grew by this factor, and this much of the tolerance


def revise_premiums(
    config: Config, prepared: Prepared, fit: Fit, is_final: bool
) -> Prepared | None:
    """Judge the fit by its own American prices, or else prepare the quotes again with them."""
    if (old := prepared.exercise) is None:
        return None
    from otlsv_cli.workflow.calibrating import model_premiums  # late: it loads LLVM

    tolerance = config.solver.tolerance_bp * BASIS_POINT
    allowed = model_premiums.allowed_errors(prepared, fit, tolerance)
    new = model_premiums.measure(prepared, old, fit, allowed)
    values = without_cash(restate(prepared.values.quoted, prepared.kept, old, new), prepared.market)
    restated = replace(prepared, values=values, targets=values.targets(prepared.kept), exercise=new)

    vol = prepared.as_quoted(fit.model_vol)
    before, after = (np.abs(each.quoted_targets.miss(vol)) for each in (prepared, restated))
    limit = np.maximum(_MATCHED * tolerance, _GROWTH * before + _DRIFT * tolerance)
    moved = new.in_vol(np.abs(new.gap - old.stripped.gap), values.quoted, old.paired)
    moves_parity = np.any(moved > 2 * allowed[old.paired])
    if is_final or (np.all(after <= limit) and not moves_parity):
        return restated
    again = prepare_quotes(old.quotes, config.market, config.quotes.noise_bp, new)
    others = [warning for warning in prepared.warnings if warning not in old.told]
    return replace(again, warnings=(*again.warnings, *others))
