"""Read rates, amounts and limits as people type them."""

import argparse
import math
import re
from typing import NamedTuple


class TypedFlow(NamedTuple):
    """An amount or a share of starting wealth, negative if it is taken out.

    Attributes:
        dates: None at all, one, or a start and an end of which either may be None.
        sought: "max", "min" or "flexible", in place of a number.
        nominal: Whether the amount stays the same while prices rise.
    """

    number: float
    is_share: bool = False
    dates: tuple[float | None, ...] = ()
    sought: str | None = None
    nominal: bool = False

    def amount(self, wealth: float) -> float:
        return self.number * wealth if self.is_share else self.number

    def dated(self, wealth: float) -> tuple[float | str | None, ...]:
        return self.sought or self.amount(wealth), *self.dates


def share(text: str, largest_bare: float = math.nextafter(1, 0)) -> float:
    """Read 8%, 7,5%, 10bp or 0.08. A bare 8 may mean 8% or 800%, so it is refused."""
    match = re.fullmatch(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e-?\d{1,2})?)\s*(%|bps?|)", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write a percentage like 8%, or 0.08")
    number = float(match[1].replace(",", "."))
    if not match[2] and abs(number) > largest_bare:
        advice = f"write {text}% or {number / 100:g}" if number < 1000 else "an amount goes in --final-amount"
        raise argparse.ArgumentTypeError(f"{text} would be {number:,.0%}; {advice}")
    return number / {"": 1, "%": 100}.get(match[2], 10_000)


def multiple(text: str) -> float:
    """Read 1.5, 1.5x, 150%, or inf for no cap."""
    try:
        return share(text) if text.endswith("%") else float(text.lower().removesuffix("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write 1.5, 150% or inf") from None


def amount(text: str) -> float:
    """Read 250000, 250,000, $250k or 1.5m."""
    bare = re.sub(r"[\s_$€£]", "", text.lower())
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", bare):
        raise argparse.ArgumentTypeError(
            f"the point in {text} may mark thousands; write {bare.replace('.', '')} or {bare}0"
        )
    match = re.fullmatch(r"([-+]?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?(?:e[-+]?\d{1,2})?)([km]?)", bare)
    if not match:
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}; write an amount like 250000, 250,000 or 250k"
        )
    return float(match[1].replace(",", "")) * {"": 1, "k": 1e3, "m": 1e6}[match[2]]


def chance(text: str) -> float:
    """Read 90% or 0.9, where a bare 1 is 100%."""
    return share(text, largest_bare=1)


def contribution(text: str) -> TypedFlow:
    """Read 20k, 5%, 20k@45..65, 60k@50, min@..65 or 12k@65..:nominal."""
    return _flow(text, ("min",))


def withdrawal(text: str) -> TypedFlow:
    """Read the same as `contribution`, with max or flexible in place of min. A minus sign changes nothing."""
    flow = _flow(text, ("max", "flexible"))
    return flow._replace(number=-abs(flow.number))


def _flow(text: str, words: tuple[str, ...]) -> TypedFlow:
    body, colon, kind = (part.strip() for part in text.lower().partition(":"))
    if colon and kind != "nominal":
        raise argparse.ArgumentTypeError(
            f"cannot read the end of {text!r}; write 12k@65..:nominal for an amount that is not raised with "
            "inflation, and .. between two dates"
        )
    size, at, when = (part.strip() for part in body.partition("@"))
    dates = _dates(when, text) if at else ()
    if colon or size in words:  # Only a dated flow can be these, so with no dates both ends are open.
        dates = dates or (None, None)
    flow = TypedFlow(0.0, is_share=size.endswith("%"), dates=dates, nominal=bool(colon))
    if size in words:
        return flow._replace(sought=size)
    if size == "flexible":
        raise argparse.ArgumentTypeError(f"only a withdrawal can be flexible; write --withdrawal {text}")
    if size in ("max", "min"):
        raise argparse.ArgumentTypeError(
            f"cannot solve for {text!r}; ask for the largest withdrawal with --withdrawal max, or for the "
            "least contribution with --contribution min"
        )
    return flow._replace(number=share(size) if flow.is_share else amount(size))


def _dates(when: str, flow: str) -> tuple[float | None, ...]:
    date = r"\s*(-?\d+(?:[.,]\d+)?)?\s*"
    if not when or not re.fullmatch(rf"{date}(\.\.{date})?", when):
        raise argparse.ArgumentTypeError(
            f"cannot read the dates of {flow!r}; write 20k@45..65 for a yearly amount, where either date may "
            "be left out, or 60k@50 for one that is paid once"
        )
    return tuple(float(part.replace(",", ".")) if part.strip() else None for part in when.split(".."))


def mix(text: str) -> list[tuple[str, float]]:
    """Read stocks=60%,bonds=40%. A name may hold commas, and a share may have a decimal comma."""
    pair = r"([^=]+)=([^=,]+(?:,\d+\s*%(?=\s*(?:,|$)))?)(?:,|$)"
    if not re.fullmatch(f"(?:{pair})+", text):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}; write ASSET=SHARE for each asset, such as stocks=60%,bonds=40%"
        )
    return [(name.strip(), share(number, largest_bare=1)) for name, number in re.findall(pair, text)]


def weight(text: str) -> tuple[str | None, float]:
    """Read 20% for every asset, or AAPL=5% for one."""
    name, _, number = text.rpartition("=")
    return name.strip() or None, share(number, largest_bare=1)


def view(text: str) -> tuple[str, float]:
    """Read AAPL=7%."""
    name, _, number = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} names no asset; write ASSET=RATE, such as SPY=6%")
    return name.strip(), share(number)


def group(text: str) -> tuple[str, tuple[list[str], float | None, float | None]]:
    """Read stocks=A,B:20%..60%, where either bound may be left out."""
    match = re.fullmatch(r"([^=]+)=(.+):([^:]*?)\.\.([^:]*)", text)
    if not match or not (match[3] + match[4]).strip():
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}; write NAME=A,B:LOW..HIGH, such as stocks=SPY,EFA:20%..60%"
        )
    low, high = (share(bound, largest_bare=1) if bound.strip() else None for bound in match.group(3, 4))
    return match[1].strip(), ([name.strip() for name in match[2].split(",")], low, high)


def rate_or_column(text: str) -> float | str:
    """Read a rate, or else the name of a column."""
    return share(text) if re.fullmatch(r"[-+\d.,\s]+(?:e-?\d+)?\s*(?:%|bps?)?", text) else text
