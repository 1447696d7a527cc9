"""From tables to quotes by strike.

`quote_file` chooses the sheets and the layout of each. A layout, such as `chain` or `matrix`, turns
its table into `Records`, which hold a column of text for each role. `rows` turns those into quotes.
"""
