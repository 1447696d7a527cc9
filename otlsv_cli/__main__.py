"""The `otlsv` program, which also runs as `python -m otlsv_cli`."""

import os


def main() -> None:
    # The engines keep every core busy with their own threads, which BLAS's would only slow down.
    # BLAS reads this setting when NumPy is first imported, so the imports come after it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from otlsv_cli.app.cli.commands import app
    from otlsv_cli.app.cli.console import guarded_streams

    with guarded_streams():
        app(prog_name="otlsv")


if __name__ == "__main__":
    main()
