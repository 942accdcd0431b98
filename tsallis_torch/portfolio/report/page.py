"""Fill in the report's page."""

import base64
import io

import jinja2
import matplotlib
from matplotlib.figure import Figure

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio import wording
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.report import charts, comparisons, outlook, tables
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES, find_objective
from tsallis_torch.readers.market.market import column_rows


def render_page(plan: Plan, backtest: Backtest) -> str:
    """Return one HTML page that needs no other file, no script and no network."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(image=_data_url, date=date_label, count=counted, listing=listing)
    environment.globals.update(
        charts=charts, comparisons=comparisons, outlook=outlook, tables=tables, wording=wording
    )
    page = environment.get_template("report.html.jinja")
    purpose = find_objective(plan.objective).purpose
    return page.render(
        plan=plan, backtest=backtest, purpose=purpose, objectives=OBJECTIVES, column_rows=column_rows
    )


def _data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    # Without a fixed salt and with a date, the same plan would give a different page each time.
    with matplotlib.rc_context({"svg.hashsalt": "report"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
