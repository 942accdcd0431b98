"""A plan and its backtest as a web page, as JSON, as CSV and as text."""

from tsallis_torch.portfolio.report.files import write_report

__all__ = ["write_report"]
