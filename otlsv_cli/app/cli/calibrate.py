"""`otlsv calibrate`."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from otlsv_cli.api.calibrate import ConfiguredJob, is_accepted, load_job, run_job
from otlsv_cli.api.models import Calibration, open_model
from otlsv_cli.app.cli.console import COMPILING, REJECTED, tell, warn
from otlsv_cli.app.cli.progress import show_progress
from otlsv_cli.app.cli.tables import dynamics_lines, exotic_table, maturity_table, noise_lines
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.calibration.market.summary import summarise_unsolved
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.io.results.outputs import Outputs, check_destination, to_json
from otlsv_cli.market.curves import accruals

# MERGED cli.report
# `otlsv report`, and the page that `calibrate --report` adds.


def run_report(surface: Path, out: Path | None) -> None:
    model = open_model(surface)
    path = out or surface.with_suffix(".html")
    check_page(path, [surface])
    page = build_page(model)
    write_together({path: lambda file: file.write(page)})
    typer.echo(f"Wrote {path}")


def check_page(path: Path, inputs: Iterable[Path]) -> None:
    check_destination(path, inputs)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name ends in .html. Use one like report.html.")


def build_page(model: CalibratedModel) -> bytes:
    # Imported late, so that bad input is refused without waiting for LLVM.
    from otlsv_cli.app.report.page import render
    from otlsv_cli.numerics.jit import on_compile

    with on_compile(lambda: tell(COMPILING)):
        return render(model.name, model.surface, model.provenance)


# MERGED cli.calibrate


def run_calibrate(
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
        inputs = [*job.config.inputs, *filter(None, [warm_start])]
        check_page(report, inputs)
        check_page(_failed(report), inputs)
    try:
        with show_progress(quiet=quiet) as progress:
            result = run_job(job, progress, warm_start)
    except SolverError as error:
        summary = summarise_unsolved(job.settings, job.prepared, (str(error),))
        diagnostics.write_summary_alone(summary)
        if as_json:
            typer.echo(to_json(summary), nl=False)
        raise SolverError(f"{config}: {error}\nDiagnostics: {diagnostics.summary}") from None

    accepted = is_accepted(result, strict=strict)
    written = outputs if accepted else diagnostics
    names = _save(result, written, _failed(report) if report and not accepted else report)
    if as_json:
        typer.echo(to_json(result.summary), nl=False)
    elif not quiet:
        typer.echo(_closing(result, job, names))
    for warning in result.summary["warnings"]:
        warn(warning)
    causes = "\n".join(result.summary["causes"])
    if not accepted:
        why = "the solver did not converge" if result.status == "failed" else "--strict refuses it"
        tell(f"error: status {result.status}: {why}.\n{causes}")
        tell(f"{outputs.surface} was not written. Diagnostics: {names}")
        raise typer.Exit(REJECTED)
    if result.status != "calibrated":
        warn(f"status {result.status}.\n{causes}")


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


def _market_lines(job: ConfiguredJob) -> list[str]:
    """State the market, unless the config gave all of it."""
    given, prepared = job.given, job.prepared
    if given.spot and given.rate and given.dividend:
        return []
    market, sources, time = prepared.market, prepared.resolved.sources, prepared.targets.maturity
    span = accruals(prepared.quotes.as_of, time)
    if (span > 0).any():  # an FX option that delivers on the spot date has no rates
        time, span = time[span > 0], span[span > 0]
    else:
        span = time
    rate, dividend = market.rate.integral(time) / span, market.dividend.integral(time) / span
    return [
        f"Spot {market.spot:.7g} from {sources['spot']}; rate {_span(rate)} from "
        f"{sources['discounts']}",
        f"Carry {_span(rate - dividend)} (dividend yield {_span(dividend)}) from "
        f"{sources['forwards']}{', beside the cash dividends' if market.cash else ''}",
    ]


def _span(rates: Floats) -> str:
    ends = (f"{round(float(rate), 4) + 0.0:.2%}" for rate in (rates.min(), rates.max()))
    return " to ".join(dict.fromkeys(ends))


def _closing(result: Calibration, job: ConfiguredJob, names: str) -> str:
    summary = result.summary
    fitted = f"{summary['quotes_fitted']} of {summary['quotes_read']} quotes fitted"
    if job.prepared.drops_only_parity_duplicates:
        fitted = f"{summary['quotes_fitted']} quotes fitted, one at every strike,"
    lines = [
        maturity_table(result.quotes, summary["tolerance_bp"]),
        "",
        f"{result.status}: {fitted} "
        f"in {summary['seconds']:.2f} s (HJB solves: {summary['evaluations']})",
        f"Error of the saved model: max {summary['max_error_bp']:.2f} bp, "
        f"rms {summary['rms_error_bp']:.2f} bp, "
        f"measured to {summary['pricing_uncertainty_bp']:.2f} bp",
        *noise_lines(summary),
        *_market_lines(job),
    ]
    if strangles := summary["strangles"]:
        in_vol = max(abs(row["error_bp"]) for row in strangles)
        in_price = max(abs(row["model_price"] / row["market_price"] - 1) for row in strangles)
        lines.append(f"Error on broker strangles: max {in_vol:.2f} bp, {in_price:.3%} in price")
    if summary["quotes_repaired"]:
        lines.append(f"Repaired for arbitrage: {summary['quotes_repaired']}, judged as given")
    if summary["share_inside_spread"] is not None:
        lines.append(f"Inside their bid and ask: {summary['share_inside_spread']:.2%}")
    lines += [f"Model: {summary['model']}", *dynamics_lines(summary)]
    if summary["heston_fitted"] or job.config.heston_file:
        lines.append(_heston_line(summary))
    if not job.settings.solver.correction:
        vol_error = summary["grid_max_error_bp"]
        lines.append(
            f"Error on the calibration grid: max {summary['grid_max_price_error']:.2e} in price"
            + ("" if vol_error is None else f", {vol_error:.2f} bp")
        )
    if trials := summary["mixing_trials"]:
        lines.append(
            f"Mixing: {summary['mixing']:g}, fitted to the exotics in {len(trials)} trials"
        )
    if summary["match_exotics"]:
        tally = Counter(row["status"] for row in summary["exotics"])
        matched = f"Exotics: {tally.pop('matched', 0)} of {len(summary['exotics'])} matched"
        lines.append(", ".join([matched, *(f"{n} {status}" for status, n in tally.items())]))
    if summary["exotics"]:
        lines += ["", exotic_table(summary["exotics"]), ""]
    return "\n".join([*lines, f"Wrote {names}"])


def _heston_line(summary: dict[str, Any]) -> str:
    """The braces are YAML, which gives the same model if it is pasted under `heston:`."""
    values = ", ".join(f"{name}: {n:.6g}" for name, n in summary["heston_before_mixing"].items())
    notes = [f"fitted: {', '.join(summary['heston_fitted'])}"] if summary["heston_fitted"] else []
    if summary["mixing"] != 1:
        notes.append(f"before the mixing of {summary['mixing']:g}")
    return f"Heston reference: {{{values}}}" + (f" ({'; '.join(notes)})" if notes else "")
