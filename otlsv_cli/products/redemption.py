"""An autocall's rule for paths."""

from dataclasses import dataclass, replace

from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import Cashflows, alive_before, passed, passed_slope


@dataclass(frozen=True, kw_only=True)
class Redemption:
    calls: tuple[tuple[float, float], ...]  # each fixing, and what it pays if the note is called
    maturity: float
    strike: float
    trigger: float
    protection: float
    width: float | Floats = 0.0  # of the trigger and the protection, in the spot's currency

    @property
    def _ends_on_a_call(self) -> bool:
        return self.calls[-1][0] == self.maturity

    def _amounts(self, spots: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return what each date pays a note that reaches it and the share that it calls.

        The slopes of both follow. All are (dates, paths).
        """
        due = np.ones((len(spots), 1))
        due[: len(self.calls), 0] = [amount for _, amount in self.calls]
        excess = spots - self.trigger
        stops, rises = passed(excess, self.width), passed_slope(excess, self.width)
        paid, slopes = due * stops, due * rises
        # At maturity the steps add up. A product of two bands at one level would be biased.
        level = min(self.protection, self.trigger) if self._ends_on_a_call else self.protection
        width = np.ravel(self.width)[-1]
        safe, loss = passed(spots[-1] - level, width), 1 - spots[-1] / self.strike
        paid[-1] += 1 - stops[-1] - (1 - safe) * loss
        slopes[-1] += passed_slope(spots[-1] - level, width) * loss - rises[-1]
        slopes[-1] += (1 - safe) / self.strike
        return paid, stops, slopes, rises

    def pay(self, spots: Floats) -> Floats:
        paid, stops, _, _ = self._amounts(spots)
        return np.asarray(alive_before(stops) * paid)

    def slopes(self, spots: Floats, discounts: Floats) -> Floats:
        paid, stops, slopes, rises = self._amounts(spots)
        later = np.zeros(spots.shape[1])  # what the note is worth if this date does not call it
        for i in reversed(range(len(spots))):
            slopes[i] = discounts[i] * slopes[i] - rises[i] * later
            later = discounts[i] * paid[i] + (1 - stops[i]) * later
        return np.asarray(alive_before(stops) * slopes)

    def rule(self) -> Cashflows:
        fixings = tuple(date for date, _ in self.calls)
        dates = fixings if self._ends_on_a_call else (*fixings, self.maturity)
        return Cashflows(
            dates=dates,
            payments=dates,
            pay=self.pay,
            slopes=self.slopes,
            softened=lambda share: replace(self, width=share * self.strike).rule(),
            levels=(*((date, self.trigger) for date in fixings), (self.maturity, self.protection)),
        )
