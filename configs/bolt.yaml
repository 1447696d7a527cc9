# An invented stock: American options, and two cash dividends.
quotes:
  file: ../data/bolt_chain.csv
  exercise: american
market:
  underlying: BOLT
  currency: USD
  rate: 0.045
  dividend: 0
  cash_dividends:
    - {ex: 2026-05-14, amount: 1.20}
    - {ex: 2026-11-12, amount: 1.20}
