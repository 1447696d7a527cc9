"""From an earlier surface file or calibration to a warm start."""

from otlsv_cli.calibration.warm import COLD_START, WarmStart
from otlsv_cli.errors import InputError
from otlsv_cli.files.config.load import Config
from otlsv_cli.workflow.pricing.price import SurfaceSource, open_model

_OWN_REFERENCES = f"{COLD_START}: each trial of `mixing: fit` has a Heston reference of its own."


def open_warm_start(source: SurfaceSource, config: Config) -> WarmStart | str:
    """Return the warm start, or the warning that says why there is none."""
    if config.fits_mixing and not config.matches_exotics:
        return _OWN_REFERENCES
    try:
        model = open_model(source)
    except InputError as error:
        return f"{COLD_START}: {error}"
    if not (model.provenance and model.provenance.dual):
        return f"{COLD_START}: {model.name} holds no record of its calibration."
    if config.fits_mixing and not model.provenance.dual.shift_coefficients.size:
        return _OWN_REFERENCES
    return WarmStart(model.provenance.dual, model.surface.heston)
