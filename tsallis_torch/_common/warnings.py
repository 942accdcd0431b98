"""The one path of every warning: `warn` raises it at the user's line, unless `collecting` keeps it."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

__all__ = ["AccuracyWarning", "AssumptionWarning", "ControllerWarning", "DataWarning", "TsallisWarning"]

# Frames of these packages stand between a warning and the line that the user wrote.
_INNER_PACKAGES = {"tsallis_torch", "torch", "lightning", "contextlib", "functools"}


class TsallisWarning(UserWarning):
    """The base of every warning of this library.

    Examples:
        Turn them all into errors:

        >>> import warnings
        >>> from tsallis_torch import TsallisWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", TsallisWarning)
    """


class DataWarning(TsallisWarning):
    """A file or a table may have been misread, or holds values that are hard to believe.

    Examples:
        >>> import warnings
        >>> from tsallis_torch import DataWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DataWarning)  # Refuse any doubtful file.
    """


class AssumptionWarning(TsallisWarning):
    """The data contradict what the method assumes, such as a linear plant or a fully measured state.

    Examples:
        >>> import warnings
        >>> from tsallis_torch import AssumptionWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", AssumptionWarning)  # Refuse a fit that is biased.
    """


class AccuracyWarning(TsallisWarning):
    """A result is uncertain or approximate, most often because the data are too few or moved too little.

    Examples:
        >>> import warnings
        >>> from tsallis_torch import AccuracyWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", AccuracyWarning)  # A rough answer will do.
    """


class ControllerWarning(TsallisWarning):
    """A controller may do badly on its plant, or is not quite the one that was asked for.

    Examples:
        >>> import warnings
        >>> from tsallis_torch import ControllerWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ControllerWarning)  # Deploy nothing doubtful.
    """


@dataclass
class Messages:
    """Sentences kept for a result: a note for each decision, and a warning for each doubt."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _categories: dict[str, type[TsallisWarning]] = field(default_factory=dict, init=False)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str, category: type[TsallisWarning] = DataWarning) -> None:
        self.warnings.append(text)
        self._categories[text] = category

    def include(self, other: "Messages", prefix: str = "") -> None:
        """Add each of another's sentences once, after `prefix`, such as the name of their file."""
        self.notes += [prefix + text for text in dict.fromkeys(other.notes)]
        for text in dict.fromkeys(other.warnings):
            self.warn(prefix + text, other._categories.get(text, DataWarning))

    def issue(self) -> None:
        """Pass each warning on to `warn`, in its own category."""
        for text in self.warnings:
            warn(text, self._categories.get(text, DataWarning))


_COLLECTOR: ContextVar[Messages | None] = ContextVar("collector", default=None)


def warn(text: str, category: type[TsallisWarning] = TsallisWarning) -> None:
    """Warn at the line of the user's that called the library, or hand the warning to `collecting`."""
    if (messages := _COLLECTOR.get()) is not None:
        messages.warn(text, category)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[Messages]:
    """Keep the block's warnings and raise none, so that a result can hold them."""
    messages = Messages()
    token = _COLLECTOR.set(messages)
    try:
        yield messages
    finally:
        _COLLECTOR.reset(token)
