"""Each trade's rule for paths, from its product."""

from otlsv_cli.errors import InputError
from otlsv_cli.products.parts.paths import Cashflows, PathRule
from otlsv_cli.products.trade import Trade, product_of


def rule_of(trade: Trade) -> PathRule:
    declared = product_of(trade).paths
    if declared is None:
        raise InputError(f"product: Monte Carlo cannot price {trade.product}. Use the method pde.")
    rule = declared(trade)
    dates = list(rule.dates)
    # A rule that says when it pays may have its last fixing sooner.
    if isinstance(rule, Cashflows) and rule.payments:
        dates.append(trade.maturity)
    if dates[-1:] != [trade.maturity] or dates[0] < 0 or dates != sorted(dates):
        raise InputError(
            f"the dates of this {trade.product} do not run in order from today to its maturity. "
            "Check its terms."
        )
    return rule
