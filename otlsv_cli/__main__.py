"""Run the command line as `python -m otlsv_cli`."""

from otlsv_cli.cli.app import app

if __name__ == "__main__":
    app(prog_name="otlsv")
