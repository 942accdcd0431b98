"""Read what an investor holds now: a list typed by hand, or a broker's download."""

from tsallis_torch.readers.holdings.positions import CASH
from tsallis_torch.readers.holdings.read import read_holdings

__all__ = ["CASH", "read_holdings"]
