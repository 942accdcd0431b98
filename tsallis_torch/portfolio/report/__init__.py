"""A plan and its backtest as a web page, as JSON, as CSV and as text."""
