"""R="auto": choose the weight of the action and the speed of the integral action together."""

from dataclasses import replace

import numpy as np

from tsallis_torch.design.closed_loop import Feedback
from tsallis_torch.design.matrices import optimal_theta
from tsallis_torch.design.regulators import Regulators
from tsallis_torch.design.search import Judge
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.design.truncation import reduced
from tsallis_torch.design.tuning import AMPLE_SHARE, NO_CONTROLLER, Design, keeps_integral
from tsallis_torch.identification.evidence import TRUSTED_SHARE
from tsallis_torch.identification.model import InnovationsModel

# Designs are ranked by the step test, which has no discount.
UNDISCOUNTED = 1 - 1e-6


def best_design(test: StepTest, bootstrap_models: list[InnovationsModel], settling: int | None) -> Design:
    """Return the design that does best in the test, with integral action if that is robustly stable."""
    best = _most_trusted(test, bootstrap_models, settling)
    if test.integral and (best is None or best.share < TRUSTED_SHARE):
        plain = _most_trusted(replace(test, integral=False), bootstrap_models, settling)
        if plain and not keeps_integral(best, plain):
            best = plain
    if best is None:
        raise ValueError(NO_CONTROLLER)
    best = reduced(best, bootstrap_models)
    judge = Judge(replace(test, integral=best.integral), settling)
    return best._replace(law=judge.smoothed(best.law))


def _most_trusted(
    test: StepTest, bootstrap_models: list[InnovationsModel], settling: int | None
) -> Design | None:
    """Return the search's winner or, if it fails on many bootstrap models, the next best that does not."""
    judge = Judge(test, settling)
    family = Regulators(judge)
    best, best_share = None, -np.inf
    tried: list[float] = []
    for finalist in judge.search(family, family.axes()):
        # The bootstrap test is slow, so skip designs whose actuator noise is close to one already tried.
        if any(0.4 * chatter <= finalist.chatter <= 2.5 * chatter for chatter in tried):
            continue
        tried.append(finalist.chatter)
        share = Feedback.of(finalist.law, len(test.problem.Q)).stable_share(bootstrap_models)
        if share >= min(best_share + 0.04, AMPLE_SHARE):
            best, best_share = finalist, share
        if best_share >= AMPLE_SHARE:
            break
    if best is None:
        return None
    problem = family.problem(best.point)
    return Design(problem, optimal_theta(problem), best.law, best_share, test.integral)
