"""Any payoff of the spots on some dates, from its product's payoff function."""

from collections.abc import Sequence
from dataclasses import replace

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
            amounts = pay(spots[nodes])
            sums[:, row] += discounts @ amounts.reshape(len(amounts), len(sums), -1).sum(axis=2)


def with_dividends(surface: Surface, rule: Cashflows) -> Cashflows:
    """Return the rule with the cash dividends that go ex in each of its periods."""
    if not surface.cash:
        return rule
    gone = surface.cash.gone_by(rule.dates, np.ones_like)
    return replace(rule, dividends=np.diff(gone, prepend=0.0))


def discounts_of(surface: Surface, rule: Cashflows) -> Floats:
    payments = np.array(rule.payments, float)
    return surface.discount_at(payments) if rule.discounted else np.ones(len(payments))
