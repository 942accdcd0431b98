"""Write the three files of a plan: all of them, or none."""

import json
import os
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.report.record import record
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest

FILE_NAMES = ("report.html", "plan.json", "holdings.csv")


def write_report(plan: Plan, backtest: Backtest | None, folder: str | os.PathLike[str]) -> list[Path]:
    """Write report.html, plan.json and holdings.csv in `folder`, and return their paths.

    With None for `backtest`, the files leave it out.

    Examples:
        >>> import tempfile, pandas as pd
        >>> from tsallis_torch.portfolio import Market, backtest, plan, write_report
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 4}), None, 1)
        >>> made = plan(market, target=0.03, years=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in write_report(made, backtest(made), folder)]
        ['report.html', 'plan.json', 'holdings.csv']
    """
    from tsallis_torch.portfolio.report.page import render_page  # Loads matplotlib, which takes a while.

    paths = output_paths(folder)
    backtest = backtest or Backtest(plan.cost, 0)
    text = json.dumps(record(plan, backtest), indent=1, allow_nan=False) + "\n"
    report("drawing the report")
    contents = [render_page(plan, backtest).encode(), text.encode(), _holdings_csv(plan, backtest.cost)]
    # No earlier file is replaced until every new one has been written out in full.
    with ExitStack() as drafts:
        for path, content in zip(paths, contents, strict=True):
            draft = drafts.enter_context(atomic_write(path))
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())  # A full disk may show only here.
    return paths


def output_paths(folder: str | os.PathLike[str]) -> list[Path]:
    """Return the paths of the three files, unless something stands in their way."""
    folder = Path(os.path.expanduser(folder))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file, so the report cannot go in {folder}; name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"There is no permission to write in {existing}; name another folder.")
    paths = [folder / name for name in FILE_NAMES]
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a file of the report belongs; name another place.")
    return paths


def _holdings_csv(plan: Plan, cost: float) -> bytes:
    table = pd.concat([plan.holdings, plan.band, plan.orders(cost)], axis=1).fillna({"amount": 0})
    table = table.rename(index=_as_text, columns={"shares": "shares_to_trade"})
    table.loc["(cash)", "amount"] = plan.cash
    table.insert(1, "weight", table["amount"] / (plan.wealth or 1))
    if (first := plan.first_payment) is not None:
        table["first_payment"] = [*first, *[0] * (len(table) - len(first) - 1), plan.opening[1] - first.sum()]
    text = table.to_csv(float_format="{:z.10g}".format, lineterminator="\r\n")
    # Excel misreads UTF-8 without the mark, and plain ASCII is better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    """Return a name that no spreadsheet takes for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in "\t\r\n" else name
