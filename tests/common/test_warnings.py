import warnings

import numpy as np
import pytest

from tsallis_torch import AccuracyWarning, AssumptionWarning, TsallisWarning, fit_policy
from tsallis_torch._common.warnings import collecting, warn


def fit_with_an_offset():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 2000, 1))
    return fit_policy(x + 2, u, 0.9 * (x + 2) + u + 3 + 0.1 * noise, 1.0, 1.0, gamma=0.9)


def test_a_warning_has_its_category_and_points_at_the_callers_line():
    with pytest.warns(AssumptionWarning) as caught:
        fit_with_an_offset()
    assert {found.filename for found in caught} == {__file__}


def test_one_filter_turns_every_warning_into_an_error():
    with warnings.catch_warnings(action="error", category=TsallisWarning), pytest.raises(UserWarning):
        fit_with_an_offset()


def test_collected_warnings_are_raised_only_when_issued_and_keep_their_categories():
    with warnings.catch_warnings(action="error"), collecting() as messages:
        warn("rough", AccuracyWarning)
        warn("biased", AssumptionWarning)
    assert messages.warnings == ["rough", "biased"]
    with pytest.warns(TsallisWarning) as caught:
        messages.issue()
    assert [found.category for found in caught] == [AccuracyWarning, AssumptionWarning]
