"""Calibrate a local-stochastic volatility model by optimal transport.

The names in `__all__` are the public API; every submodule is internal. They load on first use,
so that `otlsv --help` does not wait for NumPy and LLVM.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.version import VERSION

if TYPE_CHECKING:
    from otlsv_cli.api.calibrate import calibrate
    from otlsv_cli.api.models import Calibration, CalibrationError
    from otlsv_cli.api.price import price
    from otlsv_cli.api.simulate import SimulatedPaths, simulate
    from otlsv_cli.api.vegas import book_vegas, quote_vegas
    from otlsv_cli.calibration.fit import Progress
    from otlsv_cli.calibration.market.result import QuoteFit
    from otlsv_cli.io.results.surface_file import load_surface
    from otlsv_cli.io.results.tables import BookVegas, Vegas
    from otlsv_cli.model.surface import Surface
    from otlsv_cli.products.trade import Trade, Valuation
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
    "totals",
]

_HOMES = {
    "BookVegas": "io.results.tables",
    "Total": "risk.totals",
    "totals": "risk.totals",
    "Calibration": "api.models",
    "CalibrationError": "api.models",
    "Trade": "products.trade",
    "Progress": "calibration.fit",
    "QuoteFit": "calibration.market.result",
    "SimulatedPaths": "api.simulate",
    "Surface": "model.surface",
    "Valuation": "products.trade",
    "Vegas": "io.results.tables",
    "book_vegas": "api.vegas",
    "calibrate": "api.calibrate",
    "load_surface": "io.results.surface_file",
    "price": "api.price",
    "quote_vegas": "api.vegas",
    "simulate": "api.simulate",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
