"""Special functions, as in `scipy.special`."""

from importlib import import_module
from typing import Any

from otlsv_cli.maths.compiled import scipy_part


def _function(name: str) -> Any:
    try:
        return getattr(scipy_part("special._special_ufuncs"), name)
    except (ImportError, AttributeError):
        return getattr(import_module("scipy.special"), name)


gammainc = _function("gammainc")
gammaincinv = _function("gammaincinv")
log_ndtr = _function("log_ndtr")
ndtr = _function("ndtr")
