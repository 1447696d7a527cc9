import pickle
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import otlsv_cli


def test_every_public_name_loads():
    assert [getattr(otlsv_cli, name).__name__ for name in otlsv_cli.__all__] == otlsv_cli.__all__
    assert not hasattr(otlsv_cli, "missing")


def test_the_manuals_examples_run(repository):
    for folder in ("configs", "data"):
        shutil.copytree(repository / folder, folder)
    manual = (repository / "docs/reference/python.md").read_text(encoding="utf-8")
    names = {}
    first, *others = re.findall(r"(?s)```python\n(.*?)```", manual)
    exec(first, names)
    assert names["result"].status == "calibrated"
    assert otlsv_cli.price("eurusd.npz", [names["option"]]) == [names["value"]]

    exec(next(code for code in others if "simulate(" in code), names)
    fixings, surface = names["fixings"], names["result"].surface
    strip = [
        otlsv_cli.Trade(product="digital", strike=strike, maturity=time, payment=1.0)
        for strike in (1.20, 1.32)
        for time in fixings
    ]
    digitals = np.reshape([each.price for each in otlsv_cli.price(surface, strip)], (2, -1))
    assert names["stderr"] < 0.002
    exact = np.mean(digitals[0] - digitals[1])
    assert names["value"] == pytest.approx(exact, abs=3 * names["stderr"])


def test_a_mapping_is_a_config_and_nothing_is_written_or_printed(
    write_config, solver_returns, capsys
):
    solver_returns()
    config = yaml.safe_load(write_config().read_text())
    config["quotes"] = Path("quotes.csv")
    config["market"]["rate"] = {"tenors": np.array([1.0, 2.0]), "values": (0.01, 0.02)}
    seen = []
    result = otlsv_cli.calibrate(config, progress=seen.append)
    assert (result.status, len(result.quotes), len(seen)) == ("calibrated", 4, 1)
    assert sorted(path.name for path in Path().iterdir()) == ["config.yaml", "quotes.csv"]
    assert capsys.readouterr() == ("", "")


def test_a_rejected_run_raises_with_its_result(write_config, solver_returns):
    solver_returns(miss_bp=3)
    assert otlsv_cli.calibrate(write_config()).status == "best_fit"
    with pytest.raises(otlsv_cli.CalibrationError, match="misses 4 of 4") as caught:
        otlsv_cli.calibrate(write_config(), strict=True)
    assert pickle.loads(pickle.dumps(caught.value)).result.status == "best_fit"


def test_no_trades_have_no_prices(heston_file):
    assert otlsv_cli.price(otlsv_cli.load_surface(heston_file()), []) == []


def test_the_simulated_quotes_are_what_their_script_writes(repository):
    script = runpy.run_path(str(repository / "data/simulate.py"))
    for name, heston in script["MODELS"].items():
        fresh, stored = (
            np.loadtxt(source, delimiter=",", skiprows=1, usecols=(0, 1, 3))
            for source in (script["quote_file"](heston).split(), repository / f"data/{name}.csv")
        )
        assert stored == pytest.approx(fresh, abs=1e-8)


def test_misuse_is_an_input_error(heston_file):
    surface = otlsv_cli.load_surface(heston_file())
    with pytest.raises(otlsv_cli.InputError, match="maturity: 'soon' is not a maturity"):
        otlsv_cli.Trade(strike=100, maturity="soon")
    with pytest.raises(otlsv_cli.InputError, match="a list of Trade objects"):
        otlsv_cli.price(surface, otlsv_cli.Trade(strike=100, maturity=1))
    with pytest.raises(otlsv_cli.InputError, match="ends at 1 years"):
        surface.forward_at(5)
