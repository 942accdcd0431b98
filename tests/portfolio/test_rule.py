"""`Plan.rule` against the plan's own look-ups."""

import numpy as np
import pytest
import torch

from tsallis_torch.portfolio import plan

TARGET = {"target": 0.06, "years": 2}
PLANS = {
    "track": TARGET | {"contribution": -2000},
    "reversing": TARGET | {"allow_shorts": True},
    "unlimited": TARGET | {"allow_shorts": True, "max_leverage": None},
    "chance": TARGET | {"objective": "chance"},
    "balanced": {"flows": [(-5e4, 0.5, 2)]},
    "flexible": {"flows": [(1e4, 0, 0.5), ("flexible", 0.5, 2)], "floor": 5e4},
}


@pytest.mark.parametrize("name", PLANS)
def test_a_batch_equals_the_look_ups_and_survives_export(make_market, name):
    made = plan(make_market(rows=60, assets=2), **PLANS[name], rebalance="quarterly")
    years = torch.tensor([0, 0.25, 0.9, 1.75])[:, None]
    wealth = torch.tensor([-1e3, 0, 10, 5e4, 1e5, 1.2e5, 1e8], dtype=torch.float64)
    holdings, spending = made.rule(years, wealth)
    for i, year in enumerate(years.flatten().tolist()):
        for j, amount in enumerate(wealth.tolist()):
            tolerance = 0.003 * abs(amount) + 1e-6
            np.testing.assert_allclose(holdings[i, j], made.holdings_at(year, amount), atol=tolerance)
            assert spending[i, j].item() == pytest.approx(made.spending_at(year, amount))
    assert [part.shape for part in made.rule(1, 1e5)] == [(2,), ()]
    if name in ("track", "flexible"):
        batch = {"year": None, "wealth": {0: torch.export.Dim("batch")}}
        exported = torch.export.export(made.rule, (years[2, 0], wealth[:3].clone()), dynamic_shapes=batch)
        torch.testing.assert_close(exported.module()(years[2, 0], wealth), (holdings[2], spending[2]))


@pytest.mark.parametrize(("year", "wealth"), [(2, 1), (-1, 1), (0, np.nan)])
def test_a_date_outside_the_plan_is_refused(make_market, year, wealth):
    with pytest.raises(ValueError, match="0 <= year < 2"):
        plan(make_market(rows=20, per_year=1), **TARGET).rule(year, wealth)
