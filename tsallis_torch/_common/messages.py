"""Words for messages: options as their user types them, lists and plurals."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PREFIX: ContextVar[Callable[[str], str]] = ContextVar("prefix", default="{}=".format)


def option(keyword: str, value: object) -> str:
    """Return an option as its user types it: "unit=percent" in Python, or as `spelling` says."""
    return f"{_PREFIX.get()(keyword)}{value}"


@contextmanager
def spelling(prefix: Callable[[str], str]) -> Iterator[None]:
    """In the block, messages write `prefix(keyword)`, such as "--unit ", before an option's value."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Return "a, b and c", cut short after `most` items."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: float, noun: str) -> str:
    """Return "1 row", "1,200 rows" or "2.5 years"."""
    number = f"{count:,.2f}".rstrip("0").rstrip(".")
    return f"{number} {noun}" if number == "1" else f"{number} {noun}s"


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of `source` before the message of any ValueError raised in the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
