"""The calibrated model prices broker strangles. The sources are those of test_fx_delta.py."""

import pytest

import otlsv_cli
from otlsv_cli.calibration.market import revising

FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "broker"}
EURUSD = ("31d,21.6215,-0.5,0.7375,,", (1.3088, 0.003525, 0.020113), {})
USDJPY = (
    "31d,21,-5.3,0.184,,",
    (90.68, 0.0042875, 0.003525),
    {"premium_adjusted": True, "atm_premium_adjusted": False},
)
CLARK = ("1y,18.25,-0.6,0.95,-1.359,3.806", (1.3465, 0.0294, 0.0346), {})


@pytest.fixture
def calibrate(tmp_path):
    def calibrate(row, market, fx, **options):
        (path := tmp_path / "fx.csv").write_text(f"tenor,atm,rr25,bf25,rr10,bf10\n{row}\n")
        market = dict(zip(("spot", "rate", "dividend"), market, strict=True))
        quotes = {"file": path, "fx": FX | fx, **options}
        return otlsv_cli.calibrate({"market": market, "quotes": quotes})

    return calibrate


@pytest.mark.parametrize(
    ("case", "strikes", "published"),
    [
        (EURUSD, (1.2535, 1.3685), 0.0254782),
        (USDJPY, (87.00, 94.55), 1.67072),
        (CLARK, (1.2050, 1.5449), 0.078633),  # Black's price at those strikes and 19.2%
    ],
)
def test_the_model_prices_the_published_strangles(calibrate, case, strikes, published):
    result = calibrate(*case)
    assert result.status == "calibrated"
    row = result.summary["strangles"][-1]
    assert (row["put_strike"], row["call_strike"]) == pytest.approx(strikes, rel=6e-5)
    legs = [
        otlsv_cli.Trade(type=side, strike=row[f"{side}_strike"], maturity=row["maturity"])
        for side in ("put", "call")
    ]
    price = sum(leg.price for leg in otlsv_cli.price(result, legs))
    assert price == pytest.approx(published, rel=5e-4)
    for each in result.summary["strangles"]:
        assert each["model_price"] == pytest.approx(each["market_price"], rel=5e-4)
    middle = len(result.quotes) // 2
    put, atm, call = (quote.market_vol for quote in result.quotes[middle - 1 : middle + 2])
    quoted = [float(cell) / 100 for cell in case[0].split(",")[1:3]]
    assert [atm, call - put] == pytest.approx(quoted, abs=1e-12)


def test_a_missed_strangle_lowers_the_status_unless_it_has_room(calibrate, monkeypatch):
    monkeypatch.setattr(revising, "_MAX_REFITS", 0)
    result = calibrate(*USDJPY)
    assert result.status == "best_fit"
    assert "line 2: 31d, 25 delta: +" in result.summary["causes"][0]
    assert calibrate(*USDJPY, noise_bp=50).status == "calibrated"
