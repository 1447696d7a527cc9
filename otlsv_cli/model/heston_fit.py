"""Fit Heston's parameters to vols, as a reference for the calibration to start from."""

from collections.abc import Mapping
from dataclasses import asdict, fields

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets
from otlsv_cli.model.fourier import heston_prices
from otlsv_cli.model.heston import Heston

_MOST_SMILES = 8
_DEVIATIONS = np.linspace(-2.0, 2.0, 9)  # each smile gives the quotes nearest to these
_PRIOR_WEIGHT = 1e-3  # a factor of e in a parameter costs as much as this relative vol error
_LARGEST_CORRELATION = 0.9
# Of xi^2 (1 - e^(-kappa t)) / (kappa E[V]). More, a Feller ratio under 0.16, piles V up at 0,
# where no leverage can move the spot.
_LARGEST_DISPERSION = 12.5


def fit_heston(targets: Targets, pinned: Mapping[str, float]) -> Heston:
    """Return the least-squares fit in relative vol, with the `pinned` parameters as given.

    A weak pull toward typical values settles what the quotes leave open, as one smile does.
    """
    names = [field.name for field in fields(Heston) if field.name not in pinned]
    if not names:
        return Heston(**pinned)
    from scipy.optimize import least_squares

    sample = targets.take(_sample(targets))
    market = black.otm_price(sample.k, sample.maturity, sample.vol)
    # A wing's vega is floored, so that it cannot outweigh the rest while the model is far off.
    scale = sample.vol * np.maximum(
        black.vega(sample.k, sample.maturity, sample.vol), 0.04 * np.sqrt(sample.maturity)
    )
    scale *= np.sqrt(len(sample))
    typical, expiries = asdict(_typical(targets)), np.unique(sample.maturity)

    def model(free: Floats) -> Heston:
        values = {
            name: float(z if name == "eta_bar" else typical[name] * np.exp(z))
            for name, z in zip(names, free, strict=True)
        }
        return Heston(**values, **pinned)

    def residuals(free: Floats) -> Floats:
        heston = model(free)
        errors = (heston_prices(heston, sample.maturity, sample.k, accuracy=1e-9) - market) / scale
        dispersion = heston.xi**2 * heston.reversion_time(expiries) / heston.mean_variance(expiries)
        excess = np.log(max(dispersion.max() / _LARGEST_DISPERSION, 1.0))
        return np.concatenate([errors, _PRIOR_WEIGHT * free, [excess**2]])

    reach = {"kappa": 1.8, "theta": 3.0, "xi": 2.3, "eta_bar": _LARGEST_CORRELATION, "v0": 3.0}
    bounds = np.array([reach[name] for name in names])
    start = np.zeros(len(names))
    fit = least_squares(residuals, start, bounds=(-bounds, bounds), ftol=1e-4, max_nfev=40)
    return model(fit.x)


def _typical(targets: Targets) -> Heston:
    """Return parameters on the scale of the quotes' vols and maturities."""
    smiles = targets.smiles()
    first, last = (
        float(np.interp(0.0, targets.k[rows], targets.vol[rows]))
        for rows in (smiles[0], smiles[-1])
    )
    kappa = float(np.clip(1.5 / np.sqrt(targets.maturity.max()), 0.3, 2.0))
    return Heston(kappa, last**2, np.sqrt(2 * kappa) * min(first, last), 0.0, first**2)


def _sample(targets: Targets) -> Ints:
    smiles = targets.smiles()
    times = np.sqrt([targets.maturity[rows[0]] for rows in smiles])
    if len(smiles) > _MOST_SMILES:
        wanted = np.linspace(times[0], times[-1], _MOST_SMILES)
        smiles = [smiles[n] for n in _nearest(times, wanted)]
    moneyness = targets.k / targets.deviation
    return np.concatenate([rows[_nearest(moneyness[rows], _DEVIATIONS)] for rows in smiles])


def _nearest(values: Floats, wanted: Floats) -> Ints:
    return np.unique(np.abs(values[:, None] - wanted).argmin(axis=0))
