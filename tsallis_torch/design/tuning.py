"""Choose the gain and the speed of the integral action: optimal, unless that is not robustly stable."""

from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.control import RiccatiError
from tsallis_torch.control.bellman import greedy_gain
from tsallis_torch.design.closed_loop import Feedback
from tsallis_torch.design.matrices import DesignProblem, Law, control_law, optimal_theta
from tsallis_torch.design.search import SAFE_MARGIN, Judge
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.design.trust import THIN_LATE_MARGIN
from tsallis_torch.identification.evidence import TRUSTED_SHARE
from tsallis_torch.identification.model import InnovationsModel
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.linear.agent import LinearAgent
from tsallis_torch.learning.linear.learner import Learner
from tsallis_torch.learning.loop import Loop
from tsallis_torch.learning.sources import Log

_R_FACTORS = (4, 16, 100, 1000, 10_000, 100_000, 1_000_000)
AMPLE_SHARE = 0.95
_RATES = (0.2, 0.1, 0.05, 0.025, 0.012, 0.006, 0.003, 0.0015)
_HIGH_RATES = (0.4, 0.8)
# Recovery from a load in this many steps is fast enough, however fast the setpoint response.
_FAST_RECOVERY = 40
# The learner's sums grow as the fourth power of the size.
_MOST_LEARNED = 32
NO_CONTROLLER = (
    "No controller stabilises the model of this log: the inputs do not reach a motion that grows, "
    "or R is 0 where an input has no effect. Log again with larger random moves of every input."
)


class Design(NamedTuple):
    """A controller, the Q-function that it is greedy for, and the share of resamples that it stabilises."""

    problem: DesignProblem
    theta: np.ndarray
    law: Law
    share: float
    integral: bool

    @property
    def feedback(self) -> Feedback:
        """The controller from y to u."""
        return Feedback.of(self.law, len(self.problem.Q))


def design(
    problem: DesignProblem, theta: np.ndarray, bootstrap_models: list[InnovationsModel], rate: float = 0.0
) -> Design | None:
    """Return the greedy controller, or None if there is none or it leaves the model itself unstable."""
    if (gain := greedy_gain(torch.from_numpy(theta), len(theta) - len(problem.R))) is None:
        return None
    try:
        law = control_law(problem, gain.numpy(), rate)
    except RiccatiError:
        return None
    feedback = Feedback.of(law, len(problem.Q))
    if not feedback.stabilises(problem.model):
        return None
    return Design(problem, theta, law, feedback.stable_share(bootstrap_models), integral=rate > 0)


def stabilising(problem: DesignProblem, bootstrap_models: list[InnovationsModel]) -> Design | None:
    """Return the optimal controller, with gamma raised if the discount would let a slow mode run away."""
    for step in range(6):
        raised = problem._replace(gamma=1 - (1 - problem.gamma) / 10**step if step else problem.gamma)
        try:
            if found := design(raised, optimal_theta(raised), bootstrap_models):
                return found
        except RiccatiError:
            break
    return None


def robust(problem: DesignProblem, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the optimal controller or, if it fails on many bootstrap models, a gentler one that does not."""
    if (best := stabilising(problem, bootstrap_models)) is None:
        raise ValueError(NO_CONTROLLER)
    optimal, multiple = best, 1
    for factor in _R_FACTORS if best.share < TRUSTED_SHARE else ():
        gentler = stabilising(problem._replace(R=factor * problem.R), bootstrap_models)
        if gentler and gentler.share > best.share + (0 if gentler.share >= AMPLE_SHARE else 0.2):
            best, multiple = gentler, factor
        if best.share >= AMPLE_SHARE:
            break
    if best is not optimal:
        warn(
            f"The controller that is optimal for Q and R stabilises only {optimal.share:.0%} of the models "
            f"that fit the log, so this is a gentler one, for {multiple:,} times R. For a bolder one, give "
            "the plant more excitation: log for longer, with larger and quicker random moves of the inputs.",
            ControllerWarning,
        )
    if best.problem.gamma != problem.gamma:
        warn(
            f"At gamma={problem.gamma} the cheapest controller would let the plant drift away, so this one "
            f"is for gamma={best.problem.gamma:.10g}. Pass that, or a smaller R.",
            ControllerWarning,
        )
    return best


def with_learned_noise(
    base: Design, fitted: Prediction, record: ScaledLog, bootstrap_models: list[InnovationsModel]
) -> Design:
    """Return the learner's controller, which allows for noise that grows with the state or the action.

    It learns from the transitions of [x; e] along the log. `base` stays if the result is less safe.
    """
    problem, linked = base.problem, np.flatnonzero(record.age)
    states, u = np.hstack([fitted.states, fitted.errors]), record.rows[:, record.inputs]
    if len(base.theta) > _MOST_LEARNED:
        return base
    rows = (states[linked - 1], u[linked - 1], states[linked])
    log = Log(*(torch.from_numpy(table - table.mean(0)) for table in rows))
    costs = torch.from_numpy(problem.state_cost), torch.from_numpy(problem.R)
    try:
        with collecting():  # Its warnings would speak of states that the user never saw.
            learner = Learner(*costs, gamma=problem.gamma, exploration=Exploration())
            Loop(LinearAgent(learner, log), log).run()
    except ValueError:
        return base
    learned = design(problem, learner.estimate.theta.numpy(), bootstrap_models) if learner.accepted else None
    return learned if learned and learned.share >= base.share - 0.02 else base


def keeps_integral(integrating: Design | None, plain: Design) -> bool:
    """Return whether integral action is about as safe as none, and warn if it is not."""
    share = integrating.share if integrating else 0
    # If the bootstrap models disagree on the sign of the steady gain, for one, about half of them run away.
    if integrating and share >= 0.7 * plain.share:
        return True
    warn(
        "This controller has no integral action, and may miss its setpoint: with it, the loop is stable "
        f"on only {share:.0%} of the models that fit the log. Log sharp steps that are held until the plant "
        "settles, one input at a time. If the outputs do not stay moved after a step, pass integral=False.",
        ControllerWarning,
    )
    return False


def with_integral(base: Design, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the controller with the fastest integral action that adds little noise and keeps the margin."""
    problem, theta = base.problem, base.theta
    slowest = design(problem, theta, bootstrap_models, _RATES[-1])
    if not keeps_integral(slowest, base) or slowest is None:
        return base
    margin = min(0.5, 0.75 * base.feedback.margins(problem.model)[0])
    outputs, actions = base.feedback.variances(problem)
    for rate in _RATES[:-1]:
        if (trial := design(problem, theta, [problem.model], rate)) is None:
            continue
        output, action = trial.feedback.variances(problem)
        # Actions are in units of their spread in the log, so 0.01 is a jitter of a tenth of that.
        calm = (output <= 1.15 * outputs + 1e-6).all() and (action <= 1.25 * actions + 0.01).all()
        if (calm or rate < 0.02) and trial.feedback.margins(problem.model)[0] >= margin:
            share = trial.feedback.stable_share(bootstrap_models)
            if share >= min(slowest.share, base.share) - 0.02:
                return trial._replace(share=share)
    return slowest


def with_faster_integral(slow: Design, test: StepTest, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the design with faster integral action, if it is far slower to answer a load than a setpoint.

    That may add noise and cost a little margin, but a load that is never corrected costs more.
    """
    if not slow.integral:
        return slow
    first = test.run(slow.law.at(None))
    fast_enough = max(2 * first.steps[0, test.usual_steps].max(), _FAST_RECOVERY)
    if (slow_recovery := first.steps[0, test.usual_loads].max()) <= fast_enough:
        return slow
    model = slow.problem.model
    trials = (design(slow.problem, slow.theta, [model], rate) for rate in (*reversed(_RATES), *_HIGH_RATES))
    designs = [slow, *filter(None, trials)]
    judge = Judge(test)
    chatter = judge.screen(np.array([trial.feedback.response(judge.angles) for trial in designs])).chatter
    responses = test.run(Law.stack([trial.law for trial in designs]), at_least=len(first.outputs))
    recovery = np.maximum(responses.steps[:, test.usual_loads].max(1), fast_enough)
    # A margin may lose a fifth, but one that is thin may lose nothing.
    margins = slow.feedback.margins(model)
    floors = np.minimum(margins, (0.8 * margins).clip(THIN_LATE_MARGIN, [SAFE_MARGIN, 0.8 * SAFE_MARGIN]))
    for at in np.argsort(recovery, kind="stable"):
        feedback = designs[at].feedback
        worthwhile = recovery[at] < 0.8 * slow_recovery and chatter[at] <= max(1, 1.5 * chatter[0])
        if worthwhile and (feedback.margins(model) >= floors).all():
            share = feedback.stable_share(bootstrap_models)
            if share >= min(slow.share - 0.02, AMPLE_SHARE):
                return designs[at]._replace(share=share)
    return slow
