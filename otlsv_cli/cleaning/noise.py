"""Estimating the noise in quotes that have no bid and ask, and giving them intervals for it.

A model that matches noise is rough, and its exotic prices are far off while its vanillas look
perfect. Given intervals, the calibration takes the smoothest way through them instead.

The estimate takes each window of seven neighbouring strikes, and projects its vols on the
orthonormal polynomials of degree 4, 5 and 6. These are high differences that suit uneven strikes.
Independent noise gives all three coefficients its own standard deviation, while those of a smooth
smile fall fast with the degree. The estimate is continuous in the quotes, so intervals never jump.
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

NoiseSetting = float | Literal["auto"] | None  # quotes.noise_bp

# Half an interval, in standard deviations of the noise. At 2, one pair of neighbours in 200 still
# forces a kink. A wider one lets the model drift further from the quotes, towards Heston.
HALF_WIDTH = 2.5
_NOTICEABLE_BP = 2.0  # less noise draws no warning; rounding vols to 0.1% makes 2.9 bp

_WINDOW = 7  # strikes
_MIN_DEGREE = 4
# Each ramp runs from the value that gives a weight of 0 to the value that gives a weight of 1.
_DISTANCE_RAMP = (4.0, 3.0)  # of a window's farthest strike, in standard deviations
_SPACING_RAMP = (0.8, 0.4)  # of its strikes, likewise: over wide gaps a real bend looks like noise
_SMILE_WEIGHT_RAMP = (1.0, 2.5)  # of its smile's windows: a lone one may sit on a sharp bend
_TOTAL_WEIGHT_RAMP = (2.0, 6.0)  # of all the windows
_DEGREE_RATIO_RAMP = (0.35, 0.6)  # the size of degree 6 over that of all three; 1 for pure noise
_HALF_WEIGHT_MATURITY = 0.02  # years

_SAMPLING_FACTOR = 1.4  # by which an estimate from part of the data may fall short by chance
_LOSS_CUTOFF = 2.0  # standard deviations, beyond which a rougher window adds no more loss
_MIN_SIZE = 1e-9  # in vol


@dataclass(frozen=True)
class Noise:
    """The standard deviation of the noise in the vols."""

    used_bp: float | None  # None where the quotes are matched as they are
    estimate_bp: float | None  # None where the quotes cannot show it
    warnings: tuple[str, ...] = ()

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


@dataclass(frozen=True)
class Roughness:
    """How rough the smiles are, and how much of that is noise."""

    size: float  # in vol: the noise if all of it is noise
    confidence: float  # from 0, where few strikes or a real bend may explain it all, to 1

    @property
    def noise(self) -> float:
        return self.size * self.confidence

    @property
    def is_ambiguous(self) -> bool:
        """Whether a noticeable part of it could be either noise or a real bend."""
        return self.size - self.noise > _NOTICEABLE_BP * BASIS_POINT


def assess_noise(values: QuoteValues, kept: Bools, setting: NoiseSetting) -> Noise:
    """Estimate the noise in the kept rows with no bid and ask, and apply the user's setting."""
    source, rows = values.quotes.source, kept & ~values.has_spread
    if not rows.any():
        unused = f"{source}: quotes.noise_bp is not used, since every quote has a bid and an ask."
        return Noise(None, None, (unused,) if setting else ())
    roughness, estimate = measure_roughness(values.targets(rows)), None
    if roughness and (roughness.confidence > 0 or not roughness.is_ambiguous):
        estimate = roughness.noise / BASIS_POINT
    noise = Noise(estimate if setting == "auto" else setting, estimate)
    if (noise.half_width_bp or 0) * BASIS_POINT >= (vol := np.median(values.vol[rows])):
        raise InputError(
            f"{source}: with {noise.used_bp:.4g} bp of noise, vols near {vol:.2%} could be 0. "
            "Check the quotes, or lower quotes.noise_bp: 1 bp is 0.0001 of vol."
        )
    warning = _auto_warning(roughness, estimate) if setting == "auto" else _setting_warning(noise)
    return replace(noise, warnings=(f"{source}: {warning}",) if warning else ())


def with_noise_intervals(values: QuoteValues, noise: Noise) -> QuoteValues:
    """Give each quote with no bid and ask an interval around its vol, which stays as given."""
    half = np.where(values.has_spread, 0.0, (noise.half_width_bp or 0.0) * BASIS_POINT)
    return replace(values, low=np.maximum(values.low - half, 0.0), high=values.high + half)


def _auto_warning(roughness: Roughness | None, estimate: float | None) -> str | None:
    """Warn where `auto` has no estimate, or one that may be too low."""
    if roughness is None:
        cause = "no smile has enough strikes close together (nine or more, and a dozen if alone)"
    elif roughness.is_ambiguous:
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


def _setting_warning(noise: Noise) -> str | None:
    """Warn where the quotes are noisier than the config allows for. A noise of 0 is deliberate."""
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


def measure_roughness(targets: Targets) -> Roughness | None:
    """Return the roughness of the smiles, or None if too few strikes lie close together."""
    smiles = [rows for rows in targets.smiles() if len(rows) >= _WINDOW]
    if not smiles:
        return None
    windows = np.concatenate([sliding_window_view(smile, _WINDOW) for smile in smiles])
    weights = _window_weights(targets, windows)
    evidence = float(_ramp(weights.sum(), _TOTAL_WEIGHT_RAMP))
    if evidence == 0:
        return None
    windows, weights = windows[weights > 0], weights[weights > 0]
    k = targets.k[windows]
    x = (k - k.mean(axis=1, keepdims=True)) / np.ptp(k, axis=1, keepdims=True)
    polynomials = np.linalg.qr(x[..., None] ** np.arange(_WINDOW))[0]
    all_degrees, top_degree = (
        _robust_scale(targets.vol, windows, polynomials[..., degree:], weights)
        for degree in (_MIN_DEGREE, _WINDOW - 1)
    )
    if min(all_degrees, top_degree) == 0:
        return Roughness(0.0, evidence)
    confidence = evidence * float(_ramp(top_degree / all_degrees, _DEGREE_RATIO_RAMP))
    return Roughness(min(all_degrees, _SAMPLING_FACTOR * top_degree), confidence)


def _window_weights(targets: Targets, windows: Ints) -> Floats:
    """Return weights that reach 0 before time or a move of the spot takes a quote from a window."""
    k, deviation = targets.k[windows], targets.deviation[windows]
    maturity = targets.maturity[windows[:, 0]]
    spacing = np.ptp(k, axis=1) / (_WINDOW - 1) / deviation.mean(axis=1)
    own = _ramp(np.abs(k / deviation).max(axis=1), _DISTANCE_RAMP) * _ramp(spacing, _SPACING_RAMP)
    smile = np.unique(maturity, return_inverse=True)[1]
    by_smile = _ramp(np.bincount(smile, own)[smile], _SMILE_WEIGHT_RAMP)
    by_maturity = maturity**2 / (maturity**2 + _HALF_WEIGHT_MATURITY**2)
    weights: Floats = own * by_smile * by_maturity / by_maturity.max()
    return weights


def _robust_scale(vol: Floats, windows: Ints, polynomials: Floats, weights: Floats) -> float:
    """Return an M-estimate of the standard deviation of the vols' coefficients.

    `windows` is (n, 7) and `polynomials` is (n, 7, degrees). One bad quote spoils seven windows,
    which may be most of them. So the estimate is capped at `_SAMPLING_FACTOR` times the one that
    results from correcting the worst quote.
    """
    degrees = polynomials.shape[-1]
    coefficients = np.einsum("wi,wid->wd", vol[windows], polynomials)

    def sum_by_quote(values: Floats) -> Floats:
        return np.bincount(windows.ravel(), (weights[:, None] * values).ravel()).astype(float)

    # The least-squares error of each quote, if it alone were wrong.
    error = sum_by_quote(np.einsum("wd,wid->wi", coefficients, polynomials))
    error /= np.maximum(sum_by_quote(np.sum(polynomials**2, axis=2)), 1e-300)
    as_given = np.mean(coefficients**2, axis=1)
    corrected = np.mean((coefficients[:, None] - error[windows][..., None] * polynomials) ** 2, 2)
    chi_squared = gammaincinv(degrees / 2, (np.arange(1000) + 0.5) / 1000) / (degrees / 2)
    expected = weights.sum() * _tukey_loss(chi_squared).mean()

    def is_too_small(size: float) -> bool:
        factor = (_SAMPLING_FACTOR / size) ** 2
        before = _tukey_loss(as_given * factor)
        saving = sum_by_quote(before[:, None] - _tukey_loss(corrected * factor)).max()
        loss = min(weights @ _tukey_loss(as_given / size**2), weights @ before - saving)
        return bool(loss > expected)

    low, high = _MIN_SIZE, 10.0
    if not is_too_small(low):
        return 0.0
    while high > low * (1 + 1e-8):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_too_small(middle) else (low, middle)
    return low


def _tukey_loss(square: Floats) -> Floats:
    """Return the loss of a squared number of standard deviations, which rises from 0 to 1."""
    rest = np.maximum(1 - square / _LOSS_CUTOFF**2, 0.0)
    return np.asarray(1 - rest * rest * rest)


def _ramp(value: ArrayLike, ends: tuple[float, float]) -> Floats:
    share = np.clip((np.asarray(value, float) - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)
    return np.asarray(share**2 * (3 - 2 * share))
