"""`otlsv calibrate` and `otlsv batch`: running calibrations, and describing them."""

import math
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import typer

from otlsv_cli.api.calibrate import ConfiguredJob, is_accepted, load_job, run_job
from otlsv_cli.api.models import Calibration, open_model
from otlsv_cli.app.batch.run import Batch, JobRow
from otlsv_cli.app.cli.console import COMPILING, REJECTED, log, warn
from otlsv_cli.app.cli.files import build_page, check_output, print_json
from otlsv_cli.app.cli.progress import batch_progress, calibration_progress
from otlsv_cli.app.tables import (
    ERROR_FORMATS,
    Row,
    clock_lines,
    exotic_table,
    format_cell,
    maturity_table,
    noise_lines,
    printable,
    terminal_table,
)
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.summary import summarise_unsolved
from otlsv_cli.cleaning.market_checks import MATERIAL_CHANGE
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.errors import SolverError
from otlsv_cli.io.results.outputs import Outputs
from otlsv_cli.market.curves import accruals

_FORMATS = {"name": "s", "status": "s", "quotes_fitted": "d", **ERROR_FORMATS}


def run(
    config: Path,
    out: Path | None,
    warm_start: Path | None,
    report: Path | None,
    *,
    strict: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    job = load_job(config)
    outputs = Outputs(out or job.config.output or Path("out.npz"))
    diagnostics = outputs.failed()
    for destination in (outputs, diagnostics):
        destination.check(job.config.inputs)
    if report:
        inputs = [*job.config.inputs, warm_start]
        check_output("--report", report, inputs, "report.html", ".htm")
        check_output("--report", _failed(report), inputs, "report.html", ".htm")
    try:
        with calibration_progress(quiet=quiet) as progress:
            result = run_job(job, progress, warm_start)
    except SolverError as error:
        summary = summarise_unsolved(job, job.prepared, (str(error),))
        diagnostics.write_summary_alone(summary)
        if as_json:
            print_json(summary)
        raise SolverError(f"{config}: {error}\nDiagnostics: {diagnostics.summary}") from None

    if accepted := is_accepted(result, strict=strict):
        written = _save(result, outputs, report)
    else:
        written = _save(result, diagnostics, report and _failed(report))
    if as_json:
        print_json(result.summary)
    elif not quiet:
        typer.echo("\n".join([*_result_lines(result, job), f"Wrote {written}"]))
    warn(*result.summary["warnings"])
    causes = "\n".join(result.summary["causes"])
    if not accepted:
        why = "the solver did not converge" if result.status == "failed" else "--strict refuses it"
        log(f"error: status {result.status}: {why}.\n{causes}")
        log(f"{outputs.surface} was not written. Diagnostics: {written}")
        raise typer.Exit(REJECTED)
    if result.status != "calibrated":
        warn(f"status {result.status}.\n{causes}")


def run_batch(batch: Batch, *, as_json: bool, quiet: bool) -> None:
    with batch_progress(len(batch.rows), quiet=quiet) as (show, advance):

        def on_job_end(row: JobRow) -> None:
            note = _note(row)
            advance(f"{printable(row.name)}: {row.status}" + (f" ({note})" if note else ""))
            if row.message:
                show(_message(row, batch.folder))

        summary = batch.run(on_job_end, lambda: None if quiet else show(COMPILING))
    rows = list(batch.rows.values())
    if as_json:
        print_json(list(map(asdict, rows)))
    elif not quiet:
        table = terminal_table([asdict(row) | {"note": _note(row)} for row in rows], _FORMATS)
        counts = ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in rows).items())
        if skipped := sum(row.skipped for row in rows):
            counts += f"; {skipped} skipped as unchanged"
        typer.echo(f"{table}\n\n{counts}\nWrote {summary}")
    if failures := sum(not row.succeeded for row in rows):
        log(f"error: {failures} of {len(rows)} jobs did not succeed. {summary} says why.")
        raise typer.Exit(REJECTED)


def _save(result: Calibration, outputs: Outputs, report: Path | None) -> str:
    """Write the files and return their names."""
    if report is None:
        result.save(outputs.surface)
        return ", ".join(map(str, outputs.paths))
    page = build_page(replace(open_model(result), name=str(outputs.surface)))
    outputs.write(result.surface, result._provenance, {report: lambda file: file.write(page)})
    return ", ".join(map(str, (*outputs.paths, report)))


def _failed(report: Path) -> Path:
    return report.with_suffix(f".failed{report.suffix}")


def _result_lines(result: Calibration, job: ConfiguredJob) -> list[str]:
    summary = result.summary
    fitted, has_spreads = summary["quotes_fitted"], summary["share_inside_spread"] is not None
    lines = [
        maturity_table(result.quotes, summary["tolerance_bp"], from_mid=has_spreads),
        "",
        f"{result.status}: {fitted - summary['quotes_missed']} of {fitted} quotes matched "
        f"in {summary['seconds']:.2f} s (HJB solves: {summary['evaluations']})",
        *_forward_gap_lines(summary),
        *_spread_lines(summary),
        f"Error of the saved model{', from the mid' if has_spreads else ''}: "
        f"max {summary['max_error_bp']:.2f} bp, "
        f"rms {summary['rms_error_bp']:.2f} bp "
        f"(numerical uncertainty {summary['pricing_uncertainty_bp']:.2f} bp)",
        *noise_lines(summary),
        *_dropped_lines(job),
        *_market_lines(job),
        *_quote_lines(summary),
        *clock_lines(summary),
        f"Model: {summary['model']}",
        *_dynamics_lines(summary),
    ]
    if summary["heston_fitted"] or job.config.heston_file:
        lines.append(_heston_line(summary))
    if not job.settings.solver.correction:
        vol_error = summary["grid_max_error_bp"]
        lines.append(
            f"Error on the calibration grid: max {summary['grid_max_price_error']:.2e} in price"
            + ("" if vol_error is None else f", {vol_error:.2f} bp")
        )
    return lines + _exotic_lines(summary)


def _spread_lines(summary: Row) -> list[str]:
    if (share := summary["share_inside_spread"]) is None:
        return []
    miss = f"; the largest miss is {summary['max_miss_bp']:.2f} bp of vol" if share < 1 else ""
    return [f"Inside their bid and ask: {share:.2%}{miss}"]


def _dropped_lines(job: ConfiguredJob) -> list[str]:
    prepared = job.prepared
    if not (count := sum(prepared.dropped.values())):
        return []
    why = "`otlsv check` gives the reasons"
    if prepared.drops_only_parity_duplicates:
        why = "a strike needs only its call or its put"
    return [f"Left out before the fit: {count} of the {len(prepared.quotes)} quotes read ({why})"]


def _forward_gap_lines(summary: Row) -> list[str]:
    if abs(gap := summary["forward_gap"] or 0.0) <= MATERIAL_CHANGE:
        return []
    return [
        f"But the forwards used are up to {abs(gap):.1%} {'above' if gap > 0 else 'below'} the "
        "quote file's own: check market.spot, market.rate and market.dividend"
    ]


def _market_lines(job: ConfiguredJob) -> list[str]:
    """State the market, unless the config gave all of it."""
    given, prepared = job.given, job.prepared
    if given.spot and given.rate and given.dividend:
        return []
    market, sources, time = prepared.market, prepared.resolved.sources, prepared.targets.maturity
    span = accruals(prepared.quotes.as_of, time)
    # An FX option that delivers on the spot date has no rates.
    time, span = (time[span > 0], span[span > 0]) if (span > 0).any() else (time, time)
    rate, dividend = market.rate.integral(time) / span, market.dividend.integral(time) / span
    carry, period = rate - dividend, ""
    is_fx = job.config.pair or job.config.quotes.fx
    if not (is_fx or given.dividend) and np.ptp(span) > 0:
        # Measured from the spot, a slightly stale one would show as a huge carry to a near expiry.
        ends = [span.argmin(), span.argmax()]
        carry, dividend = (np.diff((r * span)[ends]) / np.ptp(span) for r in (carry, dividend))
        period = ", between the first and last expiries"
    return [
        f"Spot {market.spot:.7g} from {sources['spot']}; rate {_range_text(rate)} from "
        f"{sources['discounts']}",
        f"Carry {_range_text(carry)} ({'foreign rate' if is_fx else 'dividend yield'} "
        f"{_range_text(dividend)}) from {sources['forwards']}{period}"
        f"{', beside the cash dividends' if market.cash else ''}",
    ]


def _range_text(rates: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{rate:z.2%}" for rate in (rates.min(), rates.max())))


def _quote_lines(summary: Row) -> list[str]:
    lines = []
    if strangles := summary["strangles"]:
        in_vol = max(abs(row["error_bp"]) for row in strangles)
        in_price = max(abs(row["model_price"] / row["market_price"] - 1) for row in strangles)
        lines.append(f"Error on broker strangles: max {in_vol:.2f} bp, {in_price:.3%} in price")
    if repaired := summary["quotes_repaired"]:
        lines.append(f"Repaired for arbitrage: {repaired} (errors are against the original quotes)")
    return lines


def _dynamics_lines(summary: Row) -> list[str]:
    lines = []
    if rows := summary["effective_correlation"]:
        values = (
            f"{format_cell(row['correlation'], 'z.2f') or '-'} to {tenor(row['maturity'])}"
            for row in rows
        )
        lines.append(f"Effective correlation: {', '.join(values)}")
    if rows := summary["forward_smile"]:
        vols = (f"{format_cell(r['implied_vol'], '.2%') or '-'} at {r['strike']:.4g}" for r in rows)
        error = max(row["uncertainty_bp"] or 0 for row in rows)
        lines.append(
            f"Forward smile, {tenor(rows[0]['start'])} to {tenor(rows[0]['maturity'])}: "
            f"{', '.join(vols)} times the spot at {tenor(rows[0]['start'])} "
            f"(numerical uncertainty {math.ceil(error)} bp)"
        )
    return lines


def _heston_line(summary: Row) -> str:
    """The braces are YAML, which gives the same model if it is pasted under `heston:`."""
    values = ", ".join(f"{name}: {n:.6g}" for name, n in summary["heston_before_mixing"].items())
    notes = [f"fitted: {', '.join(summary['heston_fitted'])}"] if summary["heston_fitted"] else []
    if summary["mixing"] != 1:
        notes.append(f"before the mixing of {summary['mixing']:g}")
    return f"Heston reference: {{{values}}}" + (f" ({'; '.join(notes)})" if notes else "")


def _exotic_lines(summary: Row) -> list[str]:
    lines, exotics = [], summary["exotics"]
    if trials := len(summary["mixing_trials"]):
        lines.append(f"Mixing: {summary['mixing']:g}, fitted to the exotics in {trials} trials")
    if summary["match_exotics"]:
        counts = Counter(row["status"] for row in exotics)
        matched = f"Exotics: {counts.pop('matched', 0)} of {len(exotics)} matched"
        lines.append(", ".join([matched, *(f"{n} {status}" for status, n in counts.items())]))
    return [*lines, "", exotic_table(exotics), ""] if exotics else lines


_FORMATS |= {"seconds": ".2f", "note": "s", "exotics_missed": "d"}


def _message(row: JobRow, folder: Path) -> str:
    first, *others = row.message.splitlines()
    if not first.startswith(row.config):
        first = f"{row.config}: {first}"
    if row.output and not row.succeeded:
        others.append(f"Diagnostics: {folder / row.output}")
    kind = "warning" if row.succeeded else "error"
    return "\n  ".join(map(printable, [f"{kind}: {first}", *others]))


def _note(row: JobRow) -> str | None:
    if row.skipped:
        return "skipped"
    return "rejected" if row.status == "best_fit" and not row.succeeded else None
