"""Read the price and return files that people download."""

from tsallis_torch.portfolio.market.market import Market
from tsallis_torch.portfolio.market.read import read_market

__all__ = ["Market", "read_market"]
