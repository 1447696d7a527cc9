"""`otlsv check`."""

import shlex
from pathlib import Path
from typing import Any

import typer

from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.check import describe, proposal_lines
from otlsv_cli.app.cli.console import warn
from otlsv_cli.app.cli.tables import exotic_table, forward_table, noise_lines
from otlsv_cli.app.init import write_config, write_example
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.outputs import to_json

# MERGED cli.check

_REPAIRS_SHOWN = 10


def run_check(config: Path, as_json: bool) -> None:
    job = load_job(config)
    report = describe(job.prepared, job.exotics, match_exotics=job.settings.matches_exotics)
    if as_json:
        typer.echo(to_json(report), nl=False)
    else:
        sections = [
            part(report) for part in (_read, _forwards, _cash, _dropped, noise_lines, _repaired)
        ]
        heading = "Exotics, to be matched" if report["match_exotics"] else "Exotics"
        exotics = [heading, exotic_table(report["exotics"])] if report["exotics"] else []
        typer.echo("\n\n".join("\n".join(lines) for lines in (*sections, exotics) if lines))
        which = ", one at every strike" if job.prepared.drops_only_parity_duplicates else ""
        typer.echo(
            f"\n{report['quotes_kept']} of {report['quotes_read']} quotes kept{which}, "
            f"{report['quotes_repaired']} of them repaired."
        )
    for warning in report["warnings"]:
        warn(warning)


def _read(report: dict[str, Any]) -> list[str]:
    as_of = f", as of {report['valuation_date']}" if report["valuation_date"] else ""
    heading = f"Read {report['quotes_read']} quotes from {report['file']}{as_of}"
    return [heading, *(f"  {note}" for note in report["notes"])]


def _forwards(report: dict[str, Any]) -> list[str]:
    sources = report["sources"]
    return [
        f"Spot {report['spot']:.7g} from {sources['spot']}, forwards from {sources['forwards']}, "
        f"discount factors from {sources['discounts']}",
        forward_table(report["maturities"]),
    ]


def _cash(report: dict[str, Any]) -> list[str]:
    paid = [f"{row['amount']:.7g} at {row['ex']:.4g}" for row in report["cash_dividends"]]
    lines = [f"Cash dividends, beside the yield above: {', '.join(paid)} years"] if paid else []
    if proposals := report["proposed_dividends"]:
        lines.append("Parity shows these dividends. Add them under `market`, with their ex dates:")
        lines += [f"  {line}" for line in proposal_lines(proposals)]
    return lines


def _dropped(report: dict[str, Any]) -> list[str]:
    first: dict[str, dict[str, Any]] = {}
    for row in report["dropped"]:
        first.setdefault(row["reason"].partition(":")[0], row)
    lines = [
        f"{count:7} {kind}; the first is {_name(first[kind])}"
        for kind, count in report["dropped_by_reason"].items()
    ]
    return [f"Dropped {report['quotes_dropped']}", *lines] if lines else []


def _repaired(report: dict[str, Any]) -> list[str]:
    rows = report["repaired"]
    lines = [f"  {_name(row)}" for row in rows[:_REPAIRS_SHOWN]]
    if len(rows) > len(lines):
        lines.append(f"  ... and {len(rows) - len(lines)} more, which --json lists.")
    return [f"Repaired {len(rows)}", *lines] if rows else []


def _name(row: dict[str, Any]) -> str:
    detail = row["reason"].partition(": ")[2]
    return f"line {row['line']} ({row['strike']:.7g} {row['type']}): {detail}"


# MERGED cli.init
# `otlsv init`.


def run_init(quotes: Path | None, out: Path | None, *, example: bool) -> None:
    if example == (quotes is not None):
        raise InputError("init needs either a file of quotes or --example. Give one of them.")
    if out is not None and not out.stem:
        raise InputError(f"--out: {out} is a folder. Give a file's name, such as spx.yaml.")
    if quotes is None:
        config, table = write_example(out)
        typer.echo(f"Wrote {config} and {table}\nNext: otlsv calibrate {shlex.quote(str(config))}")
        return
    draft = write_config(quotes, out)
    typer.echo(f"Wrote {draft.path}")
    for warning in draft.warnings:
        warn(warning)
    if draft.open_points:
        typer.echo("\n  ".join(["Edit it where it says `To settle`:", *draft.open_points]))
    typer.echo(f"Next: otlsv check {shlex.quote(str(draft.path))}")
