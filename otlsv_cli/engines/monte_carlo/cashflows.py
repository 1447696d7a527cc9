"""Any payoff of the spots on some dates, as its product wrote it in NumPy."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows


class CashflowPayoffs:
    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Cashflows]) -> None:
        rules = [with_dividends(surface, rule) for rule in rules]
        self._payoffs = [
            (rule.pay, nodes_at(times, rule.dates), discounts_of(surface, rule)) for rule in rules
        ]
        self.size = len(rules)
        self.cost = sum(0.5 + 0.3 * len(rule.dates) for rule in rules)

    def add(self, spots: Floats, sums: Floats) -> None:
        """Add the spots (times, paths), in equal shares, to `sums` (parts, size)."""
        for row, (pay, nodes, discounts) in enumerate(self._payoffs):
            amounts = np.atleast_2d(pay(spots[nodes]))
            if amounts.shape != (expected := (len(discounts), spots.shape[1])):
                raise ValueError(
                    f"a payoff has shape {amounts.shape}; return (payments, paths), {expected}."
                )
            sums[:, row] += discounts @ amounts.reshape(len(amounts), len(sums), -1).sum(axis=2)


def with_dividends(surface: Surface, rule: Cashflows) -> Cashflows:
    """Return the rule as it reads on this surface, if it adds cash dividends back."""
    if not (rule.with_cash and surface.cash):
        return rule
    gone = surface.cash.gone_by(rule.dates, np.ones_like)
    return rule.with_cash(tuple(np.diff(gone, prepend=0.0)))


def discounts_of(surface: Surface, rule: Cashflows) -> Floats:
    payments = np.array(rule.payments or (rule.maturity,), float)
    return surface.discount_at(payments) if rule.discounted else np.ones(len(payments))
