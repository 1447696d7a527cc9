"""The exceptions that otlsv raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure."""


class SolverError(RuntimeError):
    """A numerical solve gave no number that can be trusted."""


class SurfaceError(SolverError):
    """An engine cannot solve this surface, whatever the trade."""
