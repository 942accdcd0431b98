"""Long-term allocation: from a price file to holdings, a forecast and a backtest."""

from tsallis_torch.portfolio.planning import plan
from tsallis_torch.portfolio.report.files import write_report
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest, backtest
from tsallis_torch.readers.market import Market, read_market

__all__ = ["Backtest", "Market", "Plan", "backtest", "plan", "read_market", "write_report"]
