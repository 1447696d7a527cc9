"""The `otlsv` program, which also runs as `python -m otlsv_cli`."""

import gc
import os


def main() -> None:
    # Starting BLAS's threads takes longer than they would save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make objects by the hundred thousand and no garbage, so collections only cost time.
    gc.set_threshold(300_000)
    # Once glibc has freed a block this large it keeps smaller ones, which spares their page faults.
    bytes(30 << 20)
    # Looking for plug-ins reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    from otlsv_cli.app.cli.bytecode import kept_bytecode

    try:
        with kept_bytecode():
            from otlsv_cli.app.cli.commands import app
            from otlsv_cli.app.cli.console import guarded_streams

            with guarded_streams():
                app(prog_name="otlsv")
    finally:
        gc.freeze()  # spares the interpreter a last collection of all that was imported


if __name__ == "__main__":
    main()
