"""Read what an investor holds now: a list typed by hand, or a broker's download."""

from tsallis_torch.readers.holdings.read import read_holdings
from tsallis_torch.readers.holdings.rows import CASH

__all__ = ["CASH", "read_holdings"]
