"""From a config, and the files or tables that it names, to market data."""

from dataclasses import replace

from otlsv_cli.io.cash_dividends import read_dividends
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.trades.exotics import read_exotics
from otlsv_cli.market.data import MarketData


def read_market_data(config: Config) -> MarketData:
    quotes = read_quotes(config)
    dividends, warnings = read_dividends(config, quotes.as_of)
    quotes = replace(quotes, warnings=(*quotes.warnings, *warnings))
    return MarketData(quotes, config.market, read_exotics(config, quotes.as_of), dividends)
