"""Find each transition's past in a log, whose rows may be many episodes, interleaved or shuffled."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch.learning.sources import Log

# How far back to look: at most this many steps, and this many past actions' entries in all.
_STEPS = 16
_ENTRIES = 32
# Beyond this many states, one step of past states is all that is worth the time.
_MANY_STATES = 32


class LaggedRows(NamedTuple):
    """Transitions with their past, one a row. A row's entries are all multiplied by its weight, `one`.

    Attributes:
        states: the states one step back and, if known, two.
        actions: the actions one step back, two, and so on.
    """

    one: Tensor
    x: Tensor
    u: Tensor
    x_next: Tensor
    states: list[Tensor]
    actions: list[Tensor]


def distinct_rows(log: Log, rows: Tensor) -> Tensor:
    """Return these rows without repeats of a transition, which would count its noise as evidence twice."""
    keys, order = _keys(torch.cat([table[rows] for table in (log.x, log.u, log.x_next)], 1)).sort()
    return rows[order[keys != keys.roll(1).index_fill(0, order.new_zeros(1), int(keys[0]) ^ 1)]]


def ancestors(log: Log, rows: Tensor) -> list[Tensor]:
    """Return those of the rows that have a past, then the rows one step before them, and so on.

    It goes back as far as it can while it keeps half of the rows that have any past, and enough to fit on.
    """
    m, n = log.x.shape[1], log.u.shape[1]
    previous = _predecessors(log)
    chain = [rows]
    least = 0
    for step in range(1, min(_STEPS, max(_ENTRIES // n, 2)) + 1):
        before = previous[chain[-1]]
        count = int((known := before >= 0).sum())
        least = least or count // 2
        if count < max(least, 2 * (2 * m + n) + 6 * n * step):
            break
        chain = [*chain, before] if known.all() else [part[known] for part in (*chain, before)]
    return chain


def history(log: Log, chain: list[Tensor]) -> LaggedRows:
    """Return the first rows of `chain` with the others as their past, weighted so that none dominates."""
    x, u, x_next = (table[chain[0]].double() for table in (log.x, log.u, log.x_next))
    # The weight depends on z alone, so it leaves the noise with mean zero.
    z = torch.cat([x, u], 1).abs_()
    size = (z / _low_decile(z)).norm(dim=1, keepdim=True)
    one = 1 / size.hypot(3 * _low_decile(size))
    one /= one.max()
    states = [one * log.x[rows] for rows in chain[1 : 2 if x.shape[1] > _MANY_STATES else 3]]
    return LaggedRows(
        one, one * x, one * u, one * x_next, states=states, actions=[one * log.u[rows] for rows in chain[1:]]
    )


def _low_decile(sizes: Tensor) -> Tensor:
    """Return about the first decile of each column's nonzero entries, or 1 if there is none."""
    sample = sizes[:: max(len(sizes) // 256, 1)]
    return sample.masked_fill(sample == 0, torch.nan).nanquantile(0.1, dim=0).nan_to_num(1.0)


def _predecessors(log: Log) -> Tensor:
    """Return for each row the row whose x_next is its x, or -1. Of several, it is the latest before."""
    starts, ends = _keys(log.x), _keys(log.x_next)
    rows = torch.arange(len(starts), device=starts.device)
    follows = starts == ends.roll(1)
    if follows.sum() > 0.9 * len(rows):
        return torch.where(follows, rows - 1, -1)
    # Entry 2t is the start of row t, and 2t + 1 its end. Sorting puts equal states side by side, in order.
    keys, entries = torch.stack([starts, ends], 1).flatten().sort(stable=True)
    pairs = ((keys[1:] == keys[:-1]) & ((entries[1:] ^ entries[:-1]) & 1).bool()).nonzero()[:, 0]
    first = entries[pairs]
    second = entries[pairs + 1]
    previous = torch.full_like(rows, -1)
    # A later row can be the past only in a shuffled log. There, the state must be met nowhere else.
    padded = torch.cat([keys[:1] ^ 1, keys, keys[-1:] ^ 1])
    alone = (padded[pairs] != keys[pairs]) & (padded[pairs + 3] != keys[pairs])
    in_order = (first & 1).bool()
    backward = ~in_order & alone & (first // 2 != second // 2)
    previous[first[backward] // 2] = second[backward] // 2
    previous[second[in_order] // 2] = first[in_order] // 2
    return previous


def _keys(table: Tensor) -> Tensor:
    """Return a hash of each row at float32's precision, as one copy of a state may have been rounded."""
    factors = torch.randint(2**62, table.shape[1:], generator=torch.Generator().manual_seed(0))
    keys = []
    for piece in table.split(max(2**18 // table.shape[1], 1)):
        bits = (piece.double() + 0.0).view(torch.int64)  # Adding 0 turns -0 into 0.
        keys.append(bits.add_(2**28).bitwise_right_shift_(29).mul_(factors.to(bits.device)).sum(1))
    return torch.cat(keys)
