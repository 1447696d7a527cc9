"""Calibrate a local-stochastic volatility model by optimal transport.

The names in `__all__` are the public API; every submodule is internal. They load on first use,
so that `otlsv --help` does not wait for NumPy and LLVM.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.version import VERSION

if TYPE_CHECKING:
    from otlsv_cli.calibration.result import Progress
    from otlsv_cli.files.results.quote_fits import QuoteFit
    from otlsv_cli.files.results.surface_file import load_surface
    from otlsv_cli.files.results.vegas import BookVegas, Vegas
    from otlsv_cli.model.surface import Surface
    from otlsv_cli.products.trade import Trade, Valuation
    from otlsv_cli.workflow.calibrating.calibrate import calibrate
    from otlsv_cli.workflow.judging.result import Calibration, CalibrationError
    from otlsv_cli.workflow.pricing.book_vegas import book_vegas, quote_vegas
    from otlsv_cli.workflow.pricing.price import price
    from otlsv_cli.workflow.pricing.simulate import SimulatedPaths, simulate
    from otlsv_cli.workflow.pricing.totals import Total, totals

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
    "BookVegas": "files.results.vegas",
    "Total": "workflow.pricing.totals",
    "totals": "workflow.pricing.totals",
    "Calibration": "workflow.judging.result",
    "CalibrationError": "workflow.judging.result",
    "Trade": "products.trade",
    "Progress": "calibration.result",
    "QuoteFit": "files.results.quote_fits",
    "SimulatedPaths": "workflow.pricing.simulate",
    "Surface": "model.surface",
    "Valuation": "products.trade",
    "Vegas": "files.results.vegas",
    "book_vegas": "workflow.pricing.book_vegas",
    "calibrate": "workflow.calibrating.calibrate",
    "load_surface": "files.results.surface_file",
    "price": "workflow.pricing.price",
    "quote_vegas": "workflow.pricing.book_vegas",
    "simulate": "workflow.pricing.simulate",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
