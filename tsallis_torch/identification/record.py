"""A caller's logs, checked and put in standard units."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tsallis_torch._common.arguments import TensorLike, as_tensors

# A longer experiment is cut into pieces, which bounds the memory of a fit and loses next to nothing.
_PIECE_ROWS = 4096
_SHORTEST = 10
_FEWEST_ROWS_A_COLUMN = 15


class Names(NamedTuple):
    """The labels of a log's columns."""

    outputs: Sequence[str]
    inputs: Sequence[str]
    disturbances: Sequence[str]


@dataclass(frozen=True)
class ScaledLog:
    """Unbroken pieces of a log. Each row is [y; u; d], less `centre` and over `spread`.

    The likelihood is conditional on each piece's first `given` rows, so that models can be compared.
    `experiments` numbers the experiment that each piece was cut from.
    """

    pieces: list[np.ndarray]
    names: Names
    centre: np.ndarray
    spread: np.ndarray
    experiments: tuple[int, ...]
    given: int = 0

    @property
    def p(self) -> int:
        """The number of outputs."""
        return len(self.names.outputs)

    @property
    def inputs(self) -> slice:
        """The columns of u."""
        return slice(self.p, self.p + len(self.names.inputs))

    @cached_property
    def rows(self) -> np.ndarray:
        """All the pieces, end to end."""
        return np.concatenate(self.pieces)

    @property
    def y(self) -> np.ndarray:
        """The outputs in `rows`."""
        return self.rows[:, : self.p]

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each piece starts in `rows`, and where the last ends."""
        return np.cumsum([0, *map(len, self.pieces)])

    @cached_property
    def age(self) -> np.ndarray:
        """Each row's position in its piece."""
        return np.concatenate([np.arange(len(piece)) for piece in self.pieces])

    @cached_property
    def chunks(self) -> list[Self]:
        """The pieces, in groups of a size that fits the processor's cache."""
        group = self.bounds[:-1] // _PIECE_ROWS
        return [self.only(np.flatnonzero(group == number).tolist()) for number in np.unique(group)]

    def split(self, columns: np.ndarray) -> list[np.ndarray]:
        """Return the parts of the last axis that belong to y, u and d."""
        return np.split(columns, [self.p, self.inputs.stop], -1)

    def only(self, kept: Sequence[int]) -> Self:
        """Return the record of these pieces."""
        experiments = tuple(self.experiments[at] for at in kept)
        return replace(self, pieces=[self.pieces[at] for at in kept], experiments=experiments)

    def past(self, lags: int) -> tuple[np.ndarray, np.ndarray]:
        """Return [1, the row before, ..., the row `lags` before] for each row that has them, and the rows."""
        now = np.flatnonzero(self.age >= lags)
        before = self.rows[now[:, None] - np.arange(1, lags + 1)].reshape(len(now), -1)
        return np.column_stack([np.ones(len(now)), before]), self.rows[now]

    def delayed(self, delays: Sequence[int], skip: int) -> Self:
        """Return the record with each input read `delays` rows late, less each piece's first `skip` rows."""
        shift = np.zeros(len(self.centre), int)
        shift[self.inputs] = delays
        columns = np.arange(len(shift))
        kept = self.only([at for at, piece in enumerate(self.pieces) if len(piece) > skip + 1])
        pieces = [piece[np.arange(skip, len(piece))[:, None] - shift, columns] for piece in kept.pieces]
        return replace(kept, pieces=pieces)

    def with_noise(self, sizes: np.ndarray) -> Self:
        """Return the record with white noise of these sizes added to its columns."""
        rng = np.random.default_rng(0)
        return replace(self, pieces=[rows + sizes * rng.standard_normal(rows.shape) for rows in self.pieces])


def read_record(y: TensorLike, u: TensorLike, disturbances: TensorLike, names: Names | None) -> ScaledLog:
    """Return the experiments as a record, or raise ValueError if they cannot support a model."""
    given = {"y": y, "u": u} | ({} if disturbances is None else {"disturbances": disturbances})
    tables = {name: _experiments(name, value) for name, value in given.items()}
    lengths = [len(table) for table in tables["y"]]
    for name, experiments in tables.items():
        if len(experiments) != len(lengths):
            raise ValueError(
                f"y holds {len(lengths)} experiments and {name} holds {len(experiments)}; pass equally many."
            )
        for at, (table, length) in enumerate(zip(experiments, lengths, strict=True)):
            if len(table) != length:
                raise ValueError(
                    f"y has {length} rows and {name} has {len(table)}{_where(at, len(lengths))}; pass one "
                    "row of each for every step, with time down the rows."
                )
    widths = [experiments[0].shape[1] for experiments in tables.values()] + [0]
    names = names or Names(*([f"{s}[{i}]" for i in range(n)] for s, n in zip("yud", widths, strict=False)))
    whole = [np.hstack(parts) for parts in zip(*tables.values(), strict=True) if len(parts[0]) >= _SHORTEST]
    if (count := sum(map(len, whole))) < (least := _FEWEST_ROWS_A_COLUMN * sum(widths)):
        raise ValueError(
            f"The log has {count} rows in unbroken runs of {_SHORTEST} or more, too few for {sum(widths)} "
            f"columns. Log at least {least}, and many times that for a good controller."
        )
    rows = np.concatenate(whole)
    centre, spread = rows.mean(0), rows.std(0)
    remedies = (
        "check the sensor, move the inputs further, or leave it out",
        "the log has no excitation from it, so log again while moving it up and down at random",
        "leave it out of the disturbances",
    )
    labels = [(name, remedy) for group, remedy in zip(names, remedies, strict=True) for name in group]
    for (name, remedy), mean, size in zip(labels, centre, spread, strict=True):
        if size <= 1e-13 * abs(mean):
            raise ValueError(f"{name} never moved from {mean:.6g}; {remedy}.")
    pieces = [np.array_split((table - centre) / spread, -(-len(table) // _PIECE_ROWS)) for table in whole]
    numbers = tuple(at for at, parts in enumerate(pieces) for _ in parts)
    return ScaledLog([piece for parts in pieces for piece in parts], names, centre, spread, numbers)


def _experiments(name: str, value: TensorLike) -> list[np.ndarray]:
    """Return one table for each experiment. A list of short vectors is the rows of a single one."""
    if isinstance(value, list | tuple):
        several = any(
            getattr(item, "ndim", 1) > 1
            or (isinstance(item, Sized) and getattr(item, "ndim", 1) and len(item) >= _SHORTEST)
            for item in value
        )
    else:
        several = getattr(value, "ndim", 0) == 3
    tables = [
        as_tensors(**{name: item})[0].detach().cpu().double() for item in (value if several else [value])
    ]
    arrays = [(table[:, None] if table.ndim == 1 else table).numpy() for table in tables]
    for at, table in enumerate(arrays):
        where = _where(at, len(arrays))
        if table.ndim != 2 or not table.size or table.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{name} has shape {table.shape}{where}; pass one row for each step, with the same columns "
                "in every experiment."
            )
        # Beyond this size, squares overflow.
        if len(bad := np.flatnonzero(~(abs(table) < 1e120).all(1))):
            raise ValueError(
                f"{name} has a NaN, an infinity or a huge value in row {bad[0]}{where} (counting from 0; "
                f"{len(bad)} such rows in all). Cut the log there, and pass the parts as a list."
            )
    return arrays


def _where(at: int, count: int) -> str:
    return f" in experiment {at}" if count > 1 else ""
