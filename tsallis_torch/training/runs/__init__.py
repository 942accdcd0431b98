"""One file or folder for each kind of run, with its curves, its result and its format version."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tsallis_torch.training.settings import Settings


class OneStepRun(NamedTuple):
    """Marks a `problem._target_` that is a whole run, with no iterations, and returns its score."""

    call: Callable[[Settings, Path, Sequence[str]], float]


def facts_table(facts: Mapping[str, object]) -> list[str]:
    """Return a line for each name and its value."""
    return [f"{name:<28}{value}" for name, value in facts.items()]
