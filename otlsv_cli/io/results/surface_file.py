"""The surface file: a NumPy .npz with no pickles. docs/reference/files.md lists its keys."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.market.result import Provenance, QuoteFit
from otlsv_cli.calibration.settings import MODELS, PARAMETERS
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.tables import COLUMNS
from otlsv_cli.io.text import MEGABYTE, open_binary, unreadable
from otlsv_cli.market.clock import Clock
from otlsv_cli.market.curves import CashDividends
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Model, Surface, clock_of
from otlsv_cli.products.currencies import Asset

MAX_UNPACKED_SURFACE_BYTES = 2048 * MEGABYTE

FORMAT_VERSION = 3  # the newest; a surface is written in the oldest that can hold it

_ARRAYS = ("t", "x", "v", "sigma2", "forward", "discount")
_CASH = ("dividend_times", "dividend_amounts")
_CLOCK = ("clock_t", "clock_tau")
_MODEL = ("format_version", *_ARRAYS, "eta", "coupling", *_CASH, *_CLOCK, *PARAMETERS)
_RECORDS = ("multipliers", "bias", "history")
_DOCUMENTS = ("quotes", "settings", "summary")
_DATES = ("market", "maturities")  # copied from the record, since prices depend on them
_DUAL = {f"dual_{field.name}": field.name for field in fields(DualRecord)}
# Absent means empty.
_MATCHING = (
    "dual_shift",
    "dual_shift_coefficients",
    "dual_held_exotics",
    "dual_unmatched_multipliers",
)
_ROUNDING = 1e-6  # relative; lets a surface saved in single precision pass

Arrays = Mapping[str, Any]


def write_surface(file: BinaryIO, surface: Surface, provenance: Provenance) -> None:
    # The quotes are JSON too, since null can mark an empty cell where an array would need NaN.
    documents = {
        "quotes": {name: [getattr(row, name) for row in provenance.quotes] for name in COLUMNS},
        "settings": provenance.settings,
        "summary": provenance.summary,
    }
    arrays: dict[str, Any] = {
        "format_version": 1,
        **{name: getattr(surface, name) for name in _ARRAYS},
        "eta": surface.eta(),
        **asdict(surface.heston),
        **{name: getattr(provenance, name) for name in _RECORDS},
        **{name: json.dumps(value, allow_nan=False) for name, value in documents.items()},
    }
    if surface.is_coupled:
        arrays |= {"format_version": 2, "coupling": surface.coupling}
    if cash := surface.cash:
        arrays |= {"format_version": 2, **dict(zip(_CASH, (cash.ex, cash.amount), strict=True))}
    if clock := clock_of(surface):
        arrays |= {"format_version": 3, **dict(zip(_CLOCK, (clock.t, clock.tau), strict=True))}
    market = provenance.settings.get("market", {})
    is_named = any(market.get(key) for key in ("valuation_date", "underlying", "currency"))
    if is_named or provenance.settings.get("horizon"):
        arrays |= {"market": json.dumps(market), "maturities": surface.maturities}
    if provenance.dual:
        arrays |= {key: getattr(provenance.dual, name) for key, name in _DUAL.items()}
    np.savez(file, **arrays)


def load_surface(path: str | os.PathLike[str]) -> Surface:
    """Read and check the model in a surface file. Raise InputError if it is not a valid one."""
    return read_surface_file(Path(path))[0]


def read_surface_file(path: Path) -> tuple[Model, Provenance | None]:
    arrays = _read_archive(path)
    try:
        model = _with_market(arrays, _surface(arrays))
        clock, provenance = _clock(arrays, model), _provenance(arrays)
        quoted = [quote.maturity for quote in provenance.kept] if provenance else _quoted(arrays)
    except ValueError as error:
        raise InputError(
            f"{path}: not a valid surface: {error}. Write it again with `otlsv calibrate`."
        ) from None
    return replace(model, maturities=np.unique(quoted), clock=clock), provenance


def _read_archive(path: Path) -> Arrays:
    cure = "Pass the .npz that `otlsv calibrate` wrote."
    try:
        file = open_binary(path)
    except OSError as error:
        raise unreadable(path, error) from None
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path}: not an .npz file. {cure}")
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                _check_size(path, archive.zip)
                if "format_version" not in archive:
                    raise InputError(f"{path}: not a surface: it has no format_version. {cure}")
                _check_version(path, archive["format_version"])
                known = (*_MODEL, *_RECORDS, *_DOCUMENTS, *_DATES, *_DUAL)
                return {name: np.asarray(archive[name]) for name in known if name in archive}
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy's parser share no narrower base
            raise InputError(
                f"{path}: the file is damaged or holds more than plain arrays ({error}). "
                "Copy it again, or write it again with `otlsv calibrate`."
            ) from None


def _check_size(path: Path, archive: ZipFile) -> None:
    """NumPy allocates what an array's header claims, so each claim is checked first."""
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_SURFACE_BYTES:
        raise InputError(
            f"{path}: unpacks to over the limit of {MAX_UNPACKED_SURFACE_BYTES // MEGABYTE} MB. "
            "Calibrate on a smaller grid."
        )
    npy = np.lib.format
    for member in archive.infolist():
        with archive.open(member) as file:
            if not member.filename.endswith(".npy"):
                continue
            is_first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its shape, {shape}")


def _check_version(path: Path, version: Any) -> None:
    is_number = version.shape == () and version.dtype.kind in "iuf"
    if is_number and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the file has format version {version}, and this otlsv reads up to version "
            f"{FORMAT_VERSION}. Upgrade otlsv."
        )
    if not (is_number and version.item() in range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{path}: format_version is not a known one. Set it to 1, to 2 if the file has a "
            "coupling or cash dividends, or to 3 if it has a clock."
        )


def _surface(arrays: Arrays) -> Surface:
    t, x, v = (_axis(arrays, name) for name in ("t", "x", "v"))
    _require(t[0] == 0 and v[0] == 0, "t and v must start at 0")
    shape = (len(t) - 1, len(x), len(v))
    sigma2 = _numbers(arrays, "sigma2", shape)
    eta = _numbers(arrays, "eta", shape)
    forward, discount = (_numbers(arrays, name, t.shape) for name in ("forward", "discount"))
    _require(min(forward.min(), discount.min()) > 0, "forward and discount must be positive")
    heston = Heston(*(float(_numbers(arrays, name, ())) for name in PARAMETERS))
    least = sigma2.min(axis=(0, 1))
    _require(least[0] >= 0 and np.all(least[1:] > 0), "sigma2 must be positive where v is")
    coupling = _coupling(arrays, shape[:2])
    surface = Surface(t, x, v, sigma2, forward, discount, heston, coupling=coupling)
    if any(name in arrays for name in _CASH):
        surface = _with_cash(arrays, surface)
    _check_correlation(surface, eta)
    return surface


def _with_cash(arrays: Arrays, surface: Surface) -> Surface:
    cash = CashDividends(*(_numbers(arrays, name, None) for name in _CASH))
    _require(
        not cash or arrays["format_version"] >= 2,
        "it has cash dividends, which need format_version 2, not 1",
    )
    _require(np.all(cash.ex <= surface.t[-1] + SAME_TIME), "dividend_times go beyond the last t")
    surface = replace(surface, cash=cash)
    _require(surface.pure.forward.min() > 0, "the dividends to come are worth the whole forward")
    return surface


def _clock(arrays: Arrays, surface: Surface) -> Clock | None:
    if not any(name in arrays for name in _CLOCK):
        return None
    _require(arrays["format_version"] >= 3, "it has a clock, which needs format_version 3")
    clock = Clock(*(_axis(arrays, name) for name in _CLOCK))
    _require(clock.t[-1] >= surface.t[-1] - SAME_TIME, "clock_t ends before the last t")
    return clock


def _coupling(arrays: Arrays, shape: tuple[int, int]) -> Floats | None:
    if "coupling" not in arrays:
        return None
    coupling = _numbers(arrays, "coupling", shape)
    if np.all(coupling == 1):
        return None
    _require(
        arrays["format_version"] >= 2,
        "it has a coupling other than 1, which needs format_version 2, not 1",
    )
    _require(coupling.min() > 0, "coupling must be positive")
    return coupling


def _check_correlation(surface: Surface, eta: Floats) -> None:
    """No price reads `eta`, so a file that meant another one would be priced as the wrong model."""
    v = "coupling v" if surface.is_coupled else "v"
    _require(
        np.all(surface.leverage().min(axis=2) >= (1 - _ROUNDING) * surface.floor()),
        f"sigma2 falls below eta_bar^2 {v}, which needs a correlation beyond 1",
    )
    implied = surface.eta()
    gap = np.abs(eta - implied)
    gap[:, :, 0] = 0.0  # nothing diffuses at v = 0, so any correlation there is the same model
    k, i, j = np.unravel_index(gap.argmax(), gap.shape)
    _require(
        gap[k, i, j] <= _ROUNDING,
        f"eta[{k}, {i}, {j}] is {eta[k, i, j]:.7g}, but the other keys give "
        f"eta_bar sqrt({v} / sigma2) = {implied[k, i, j]:.7g}",
    )


def _with_market(arrays: Arrays, surface: Surface) -> Model:
    if "settings" not in arrays and "market" not in arrays:
        return Model.of(surface, None)
    try:
        if "settings" in arrays:
            market = json.loads(arrays["settings"].item())["market"]
        else:
            market = json.loads(arrays["market"].item())
        as_of = None if market["valuation_date"] is None else ValuationTime.from_settings(market)
        return replace(Model.of(surface, as_of), asset=Asset.from_settings(market))
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise ValueError("its record of the quotes and settings is damaged") from None


def _quoted(arrays: Arrays) -> list[float]:
    """Return the quoted maturities of a file that lacks some of its record."""
    return list(_numbers(arrays, "maturities", None).flat) if "maturities" in arrays else []


def _provenance(arrays: Arrays) -> Provenance | None:
    if not all(name in arrays for name in (*_RECORDS, *_DOCUMENTS)):
        return None
    multipliers, bias, history = (_numbers(arrays, name, None) for name in _RECORDS)
    try:
        columns, settings, summary = (json.loads(arrays[name].item()) for name in _DOCUMENTS)
        rows = zip(*(columns[name] for name in COLUMNS), strict=True)
        quotes = tuple(QuoteFit(**dict(zip(COLUMNS, row, strict=True))) for row in rows)
        provenance = Provenance(
            quotes, multipliers, bias, history, settings, summary, _dual(arrays, summary)
        )
        sound = (
            multipliers.shape == bias.shape == (len(provenance.kept),)
            and (provenance.dual is None or provenance.dual.bias.shape == bias.shape)
            and all(map(_can_be_priced, provenance.kept))
            and isinstance(summary["status"], str)
        )
    except (KeyError, TypeError, ValueError, RecursionError):
        sound = False
    _require(sound, "its record of the quotes and settings is damaged")
    return provenance


def _dual(arrays: Arrays, summary: dict[str, Any]) -> DualRecord | None:
    if "dual_centre" in arrays and "dual_pins" not in arrays:
        arrays = {**arrays, **_facts_of_first_release(arrays, summary)}
    arrays = {**dict.fromkeys(_MATCHING, np.zeros(0)), **arrays}
    if not all(key in arrays for key in _DUAL):
        return None
    return DualRecord(**{name: _numbers(arrays, key, None) for key, name in _DUAL.items()})


def _facts_of_first_release(arrays: Arrays, summary: dict[str, Any]) -> Arrays:
    """Return the keys that the first release's files lack, from what they do hold."""
    centre = arrays["dual_centre"]
    fitted, smoothed = summary["heston_fitted"], centre.shape[2:] != (1,)
    return {
        "dual_pins": np.array([name not in fitted for name in PARAMETERS], float),
        "dual_mixing": np.array(summary["mixing"], float),
        "dual_moves": np.array([not smoothed and (centre != 1).any(), smoothed], float),
        "dual_model_index": np.array(MODELS.index("paper")),
        **dict.fromkeys(("dual_weight", "dual_easing"), np.array(0.0)),
        "dual_trial": arrays["dual_multipliers"],
        **dict.fromkeys(("dual_coupling", "dual_smooth"), np.zeros(0)),
    }


def _can_be_priced(quote: QuoteFit) -> bool:
    numbers = (quote.maturity, quote.strike, quote.market_vol)
    return quote.type in ("call", "put") and all(n is not None and 0 < n < np.inf for n in numbers)


def _axis(arrays: Arrays, name: str) -> Floats:
    nodes = _numbers(arrays, name, None)
    _require(
        nodes.ndim == 1 and len(nodes) >= 2 and np.all(np.diff(nodes) > 0),
        f"{name} must be a list of at least 2 increasing numbers",
    )
    return nodes


def _numbers(arrays: Arrays, name: str, shape: tuple[int, ...] | None) -> Floats:
    _require(name in arrays, f"the key {name} is missing")
    array = arrays[name]
    _require(array.dtype.kind in "iuf", f"{name} does not hold real numbers")
    _require(shape in (None, array.shape), f"{name} has shape {array.shape}, not {shape}")
    _require(np.all(np.isfinite(array)), f"{name} holds NaN or infinity")
    return np.asarray(array, dtype=np.float64)


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)
