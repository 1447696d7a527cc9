"""Extending a calibrated model beyond its last quote. Nothing up to that quote changes."""

import math
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.calibration.saving import last_period_shares
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.market.curves import Market, accruals, curve_to_delivery
from otlsv_cli.market.day_weights import extended_clock
from otlsv_cli.model.surface import Model

_STEP, _MAX_STEPS = 0.05, 50  # a step is this share of the last quoted maturity
_DROP_TIME = 1 / (24 * 365)  # over which the spot falls by a dividend


def extended(model: Model, job: Job, market: Market) -> Model:
    """Return the model up to the job's horizon, with the mean leverage of its last period.

    A later cash dividend is paid as its share of the forward. As a fixed amount it would join D,
    and so change the law of the spot at every quote.
    """
    if job.horizon is None:
        return model
    last, cash = float(model.t[-1]), job.given.cash.up_to(job.horizon)
    ex, amount = (each[cash.ex > last + SAME_TIME] for each in (cash.ex, cash.amount))
    count = min(math.ceil((job.horizon / last - 1) / _STEP), _MAX_STEPS)
    ends = last, job.horizon
    accrued = accruals(model.as_of, np.array(ends))
    # Only a pair's curves count from another day, and those that the config gives run further.
    curves = [
        given or curve_to_delivery(implied, model.as_of, model.maturities)
        for given, implied in (
            (job.data.given.rate, market.rate),
            (job.data.given.dividend, market.dividend),
        )
    ]
    tenors = np.interp(np.concatenate([curve.tenors for curve in curves]), accrued, ends)
    t = _apart(ends, ex, ex - _DROP_TIME, tenors, np.linspace(*ends, count + 1))
    earned = np.interp(t, ends, accrued)
    rate, dividend = (curve.integral(earned) - curve.integral(earned[0]) for curve in curves)
    growth = np.exp(rate - dividend)
    paid = (t[:, None] >= ex - SAME_TIME) @ (amount / np.interp(ex, t, growth))
    forward = growth * (model.forward[-1] - paid)
    if forward.min() <= 0:
        raise InputError("horizon: the cash dividends up to it exceed the forward. Shorten it.")

    shares = last_period_shares(model.in_variance_time)

    def held(values: Floats) -> Floats:
        mean = np.tensordot(shares, values, axes=1)
        return np.concatenate([values, np.broadcast_to(mean, (len(t) - 1, *mean.shape))])

    clock, weights = model.clock, job.data.day_weights
    if clock and weights and model.as_of:
        clock = extended_clock(clock, weights, model.as_of, job.horizon)
    return replace(
        model,
        t=np.append(model.t, t[1:]),
        sigma2=held(model.sigma2),
        coupling=None if model.coupling is None else held(model.coupling),
        forward=np.append(model.forward, forward[1:]),
        discount=np.append(model.discount, model.discount[-1] * np.exp(-rate[1:])),
        clock=clock,
    )


def _apart(ends: tuple[float, float], *others: Floats) -> Floats:
    """Return the ends and the times between. Of two that nearly coincide, the first is kept."""
    times = list(ends)
    for time in np.concatenate(others).clip(*ends).tolist():
        if min(abs(time - known) for known in times) > SAME_TIME:
            times.append(time)
    return np.sort(times)
