"""Intervals for noisy quotes that have no bid and ask, and what to tell the user of them.

A model that matches noise is rough, and its exotic prices are far off while its vanillas look
perfect. Given room, the calibration takes the smoothest way through instead.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.values import QuoteValues
from otlsv_cli.errors import InputError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets

# MERGED preparing.roughness
# Estimating the noise in vols from how rough their smiles are.
#
# On seven neighbouring strikes, take the vols' coefficients on the orthonormal polynomials of degree
# 4, 5 and 6: high differences that suit uneven strikes. Independent noise gives all three its own
# standard deviation, while a smooth smile gives them sizes that fall fast with the degree.
#
# The estimate sets the width of the intervals, so it is continuous in the quotes.

WINDOW = 7  # strikes
_LOWEST_DEGREE = 4
# Each of these runs from where something counts for nothing to where it counts in full:
_FARTHEST = (4.0, 3.0)  # a window's farthest strike, in deviations
_SPACING = (0.8, 0.4)  # its mean gap, in deviations: over wide ones, a real bend looks like noise
_IN_SMILE = (1.0, 2.5)  # the weight of its smile's windows: a lone one may sit on a sharp bend
_WINDOWS = (2.0, 6.0)  # the weight of all the windows
_LEVELLING = (0.35, 0.6)  # the size of degree 6 over that of all three, which is 1 for noise
_RUNNING_OUT = 0.02  # years left at which a maturity counts half

_CHANCE = 1.4  # a factor by which part of the evidence may fall short of the whole, by luck alone
_GROSS = 2.0  # standard deviations beyond which a window counts the same however rough it is
_LEAST = 1e-9  # in vol


@dataclass(frozen=True)
class Roughness:
    size: float  # in vol: the noise if all of it is noise, and so the most that the noise can be
    confidence: float  # from 0, where few strikes or a real bend may be all there is to it, to 1

    @property
    def noise(self) -> float:
        return self.size * self.confidence


def measure_roughness(targets: Targets) -> Roughness | None:
    """Return None if too few strikes lie close together to show anything."""
    smiles = [rows for rows in targets.smiles() if len(rows) >= WINDOW]
    if not smiles:
        return None
    rows = np.concatenate([sliding_window_view(smile, WINDOW) for smile in smiles])
    weights = _weights(targets, rows)
    evidence = float(_ramp(weights.sum(), _WINDOWS))
    if evidence == 0:
        return None
    rows, weights = rows[weights > 0], weights[weights > 0]
    k = targets.k[rows]
    x = (k - k.mean(axis=1, keepdims=True)) / np.ptp(k, axis=1, keepdims=True)
    polynomials = np.linalg.qr(x[..., None] ** np.arange(WINDOW))[0]
    every, highest = (
        _robust_size(targets.vol, rows, polynomials[..., degree:], weights)
        for degree in (_LOWEST_DEGREE, WINDOW - 1)
    )
    if min(every, highest) == 0:
        return Roughness(0.0, evidence)
    levelling = float(_ramp(highest / every, _LEVELLING))
    return Roughness(min(every, _CHANCE * highest), evidence * levelling)


def _weights(targets: Targets, rows: Ints) -> Floats:
    """A window fades before it loses a quote to the passing of time or a move of the spot."""
    k, deviation, maturity = targets.k[rows], targets.deviation[rows], targets.maturity[rows[:, 0]]
    spacing = np.ptp(k, axis=1) / (WINDOW - 1) / deviation.mean(axis=1)
    left = maturity**2 / (maturity**2 + _RUNNING_OUT**2)
    near = _ramp(np.abs(k / deviation).max(axis=1), _FARTHEST)
    own, smile = near * _ramp(spacing, _SPACING), np.unique(maturity, return_inverse=True)[1]
    weights: Floats = own * _ramp(np.bincount(smile, own)[smile], _IN_SMILE) * left / left.max()
    return weights


def _robust_size(vol: Floats, rows: Ints, shapes: Floats, weights: Floats) -> float:
    """Return the standard deviation that the coefficients on these shapes suggest.

    `rows` is (windows, WINDOW) and `shapes` (windows, WINDOW, degrees). It is an M-estimate of
    scale. One bad quote spoils seven windows, which may be most of them, so the estimate is also
    made as if the worst quote were mended, and is never more than luck would put it above that.
    """
    degrees = shapes.shape[-1]
    coefficients = np.einsum("wi,wid->wd", vol[rows], shapes)

    def by_quote(values: Floats) -> Floats:
        return np.bincount(rows.ravel(), (weights[:, None] * values).ravel()).astype(float)

    pull = by_quote(np.einsum("wd,wid->wi", coefficients, shapes))
    error = pull / np.maximum(by_quote(np.sum(shapes**2, axis=2)), 1e-300)
    as_given = np.mean(coefficients**2, axis=1)
    mended = np.mean((coefficients[:, None] - error[rows][..., None] * shapes) ** 2, axis=2)
    normal = gammaincinv(degrees / 2, (np.arange(1000) + 0.5) / 1000) / (degrees / 2)
    expected = weights.sum() * _loss(normal).mean()

    def is_too_small(size: float) -> bool:
        generous = (_CHANCE / size) ** 2
        before = _loss(as_given * generous)
        saving = by_quote(before[:, None] - _loss(mended * generous)).max()
        return bool(min(weights @ _loss(as_given / size**2), weights @ before - saving) > expected)

    low, high = _LEAST, 10.0
    if not is_too_small(low):
        return 0.0
    while high > low * (1 + 1e-8):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_too_small(middle) else (low, middle)
    return low


def _loss(square: Floats) -> Floats:
    """Tukey's, of a squared number of standard deviations: it rises from 0 and stays at 1."""
    rest = np.maximum(1 - square / _GROSS**2, 0.0)
    return np.asarray(1 - rest * rest * rest)


def _ramp(value: ArrayLike, ends: tuple[float, float]) -> Floats:
    share = np.clip((np.asarray(value, float) - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)
    return np.asarray(share**2 * (3 - 2 * share))


# MERGED preparing.noise

NoiseSetting = float | Literal["auto"] | None  # quotes.noise_bp

# Half an interval, in standard deviations of the noise. At 2, one pair of neighbours in 200 still
# forces a kink; more lets the model drift further from the quotes toward Heston.
HALF_WIDTH = 2.5
_NOTICEABLE_BP = 2.0  # less draws no warning; rounding vols to 0.1% makes 2.9


@dataclass(frozen=True)
class Noise:
    used_bp: float | None  # None where the quotes are matched as they are
    estimate_bp: float | None  # None where the quotes cannot show it
    warnings: tuple[str, ...]

    @property
    def half_width_bp(self) -> float | None:
        return None if self.used_bp is None else HALF_WIDTH * self.used_bp

    @property
    def is_noticeable(self) -> bool:
        return (self.estimate_bp or 0.0) > _NOTICEABLE_BP

    def figures(self) -> dict[str, float | None]:
        """Return the keys that the summary and `check --json` share."""
        return {
            "noise_bp": self.used_bp,
            "noise_half_width_bp": self.half_width_bp,
            "noise_estimate_bp": self.estimate_bp,
        }


def assess_noise(values: QuoteValues, kept: Bools, setting: NoiseSetting) -> Noise:
    source, rows = values.quotes.source, kept & ~values.has_spread
    if not rows.any():
        unused = f"{source}: quotes.noise_bp is not used, since every quote has a bid and an ask."
        return Noise(None, None, (unused,) if setting else ())
    roughness = measure_roughness(values.targets(rows))
    estimate = _estimate(roughness)
    noise = Noise(estimate if setting == "auto" else setting, estimate, ())
    if (noise.half_width_bp or 0) * BASIS_POINT >= (vol := np.median(values.vol[rows])):
        raise InputError(
            f"{source}: with {noise.used_bp:.4g} bp of noise, vols near {vol:.2%} could be 0. "
            "Check the quotes, or lower quotes.noise_bp: 1 bp is 0.0001 of vol."
        )
    warning = _doubt(roughness, estimate) if setting == "auto" else _oversight(noise)
    return replace(noise, warnings=(f"{source}: {warning}",) if warning else ())


def widen(values: QuoteValues, noise: Noise) -> QuoteValues:
    """Give each quote with no bid and ask an interval around its vol, which stays as given."""
    half = np.where(values.has_spread, 0.0, (noise.half_width_bp or 0.0) * BASIS_POINT)
    return replace(values, low=np.maximum(values.low - half, 0.0), high=values.high + half)


def _estimate(roughness: Roughness | None) -> float | None:
    if roughness is None or (roughness.confidence == 0 and _unexplained(roughness)):
        return None
    return roughness.noise / BASIS_POINT


def _unexplained(roughness: Roughness) -> bool:
    return roughness.size - roughness.noise > _NOTICEABLE_BP * BASIS_POINT


def _doubt(roughness: Roughness | None, estimate: float | None) -> str | None:
    """Say where `auto` falls short."""
    if roughness is None:
        cause = "no smile has enough strikes close together (nine or more, and a dozen if alone)"
    elif _unexplained(roughness):
        cause = (
            f"the smiles are rough by about {roughness.size / BASIS_POINT:.1f} bp, but their "
            "strikes are too few to tell noise from a real bend"
        )
    else:
        return None
    outcome = (
        "cannot be estimated, so the quotes are matched exactly"
        if estimate is None
        else f"may be more than the {estimate:.1f} bp that is used"
    )
    return f"the noise {outcome}: {cause}. If you know it, give quotes.noise_bp as a number."


def _oversight(noise: Noise) -> str | None:
    """Say where the quotes are noisier than the config allows for. A noise of 0 is deliberate."""
    if noise.estimate_bp is None or not noise.is_noticeable or noise.used_bp == 0:
        return None
    found = f"the quotes look noisy, by about {noise.estimate_bp:.1f} bp of vol"
    if noise.used_bp is None:
        return (
            f"{found}. Matching noise makes a rough model, whose exotic prices can be far off. "
            "Set quotes.noise_bp to auto or to a number, or to 0 to match them exactly."
        )
    if noise.used_bp < noise.estimate_bp / 2:
        return f"{found}, but quotes.noise_bp is {noise.used_bp:g}. Raise it, or set it to auto."
    return None
