"""Calibrate a local-stochastic volatility model by optimal transport.

The names in `__all__` are the public API; every submodule is internal. They load on first use,
so that `otlsv --help` does not wait for Numba and SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.version import VERSION

if TYPE_CHECKING:
    from otlsv_cli.api.calibrate import calibrate
    from otlsv_cli.api.models import Calibration, CalibrationError
    from otlsv_cli.api.price import book_vegas, price, quote_vegas
    from otlsv_cli.api.simulate import SimulatedPaths, simulate
    from otlsv_cli.calibration.fit import Progress
    from otlsv_cli.calibration.market.result import QuoteFit
    from otlsv_cli.io.results.surface_file import load_surface
    from otlsv_cli.io.results.tables import to_frame
    from otlsv_cli.model.surface import Surface
    from otlsv_cli.products.trade import Trade, Valuation
    from otlsv_cli.risk.book_vegas import BookVegas, Vegas
    from otlsv_cli.risk.totals import Total, totals

__version__ = VERSION
__all__ = [
    "BookVegas",
    "Calibration",
    "CalibrationError",
    "InputError",
    "Progress",
    "QuoteFit",
    "SimulatedPaths",
    "SolverError",
    "Surface",
    "Total",
    "Trade",
    "Valuation",
    "Vegas",
    "book_vegas",
    "calibrate",
    "load_surface",
    "price",
    "quote_vegas",
    "simulate",
    "to_frame",
    "totals",
]

_NAMES_BY_MODULE = {
    "api.calibrate": ("calibrate",),
    "api.models": ("Calibration", "CalibrationError"),
    "api.price": ("book_vegas", "price", "quote_vegas"),
    "api.simulate": ("SimulatedPaths", "simulate"),
    "calibration.fit": ("Progress",),
    "calibration.market.result": ("QuoteFit",),
    "io.results.surface_file": ("load_surface",),
    "io.results.tables": ("to_frame",),
    "model.surface": ("Surface",),
    "products.trade": ("Trade", "Valuation"),
    "risk.book_vegas": ("BookVegas", "Vegas"),
    "risk.totals": ("Total", "totals"),
}


def __getattr__(name: str) -> object:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
