"""For a given R, choose the gain and the speed of the integral action: optimal, unless that is not robust."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.control import RiccatiError
from tsallis_torch.control.bellman import greedy_gain
from tsallis_torch.design.law import DesignProblem, Law, control_law, optimal_theta
from tsallis_torch.design.search import SAFE_MARGIN, THIN_LATE_MARGIN, Judge
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.identification.evidence import noise_grows
from tsallis_torch.identification.linear_plant import LinearPlant
from tsallis_torch.identification.model import InnovationsModel
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.linear.agent import LinearAgent
from tsallis_torch.learning.loop import Loop
from tsallis_torch.learning.sources import Log

_R_FACTORS = (4, 16, 100, 1000, 10_000, 100_000, 1_000_000)
# Shares of the bootstrap models that a controller stabilises, and the most of that to give up for a benefit.
TRUSTED_SHARE = 0.9
AMPLE_SHARE = 0.95
SHARE_LOSS = 0.02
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


@dataclass(frozen=True)
class Design:
    """A controller, the Q-function that it is greedy for, and other models that fit the log about as well."""

    problem: DesignProblem
    theta: np.ndarray
    law: Law
    integral: bool
    bootstrap_models: list[InnovationsModel]

    @cached_property
    def share(self) -> float:
        """The share of the bootstrap models that it stabilises."""
        return self.law.stable_share(self.bootstrap_models)

    @cached_property
    def margins(self) -> np.ndarray:
        """Its stability margins on the model, as logged and a step late."""
        return self.law.margins(self.problem.model)

    def at_rate(self, rate: float) -> "Design | None":
        """Return it with integral action of this speed, or None if that is unstable."""
        return _greedy(self.problem, self.theta, self.bootstrap_models, rate)


def design_for_costs(test: StepTest, plant: LinearPlant, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the design for the test's own Q and R."""
    design = _robust(test.problem, bootstrap_models)
    if noise_grows(plant) and len(design.theta) <= _MOST_LEARNED:
        design = _with_learned_noise(design, plant)
    if not test.integral:
        return design
    slowest = design.at_rate(_RATES[-1])
    if not keeps_integral(slowest, design) or slowest is None:
        return design
    return _with_faster_integral(_with_calm_integral(design, slowest), test)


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


def _greedy(
    problem: DesignProblem, theta: np.ndarray, bootstrap_models: list[InnovationsModel], rate: float = 0.0
) -> Design | None:
    """Return the greedy controller, or None if there is none or it leaves the model itself unstable."""
    if (gain := greedy_gain(torch.from_numpy(theta), len(theta) - len(problem.R))) is None:
        return None
    try:
        law = control_law(problem, gain.numpy(), rate)
    except RiccatiError:
        return None
    return Design(problem, theta, law, rate > 0, bootstrap_models) if law.stabilises(problem.model) else None


def _stabilising(problem: DesignProblem, bootstrap_models: list[InnovationsModel]) -> Design | None:
    """Return the optimal controller, with gamma raised if the discount would let a slow mode run away."""
    for step in range(6):
        raised = problem._replace(gamma=1 - (1 - problem.gamma) / 10**step if step else problem.gamma)
        try:
            if found := _greedy(raised, optimal_theta(raised), bootstrap_models):
                return found
        except RiccatiError:
            break
    return None


def _robust(problem: DesignProblem, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the optimal controller or, if it fails on many bootstrap models, a gentler one that does not."""
    if (best := _stabilising(problem, bootstrap_models)) is None:
        raise ValueError(NO_CONTROLLER)
    optimal, multiple = best, 1
    for factor in _R_FACTORS if best.share < TRUSTED_SHARE else ():
        gentler = _stabilising(problem._replace(R=factor * problem.R), bootstrap_models)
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


def _with_learned_noise(base: Design, plant: LinearPlant) -> Design:
    """Return the learner's controller, which allows for noise that grows with the state or the action.

    It learns from the transitions of [x; e] along the log. `base` stays if the result is less safe.
    """
    problem, fitted, record = base.problem, plant.fitted, plant.record
    linked = np.flatnonzero(record.age)
    states, u = np.hstack([fitted.states, fitted.errors]), record.rows[:, record.inputs]
    rows = (states[linked - 1], u[linked - 1], states[linked])
    log = Log(*(torch.from_numpy(table - table.mean(0)) for table in rows))
    costs = torch.from_numpy(problem.state_cost), torch.from_numpy(problem.R)
    try:
        with collecting():  # Its warnings would speak of states that the user never saw.
            agent = LinearAgent(log, *costs, gamma=problem.gamma, exploration=Exploration())
            Loop(agent, log).run()
    except ValueError:
        return base
    if not agent.estimator.accepted:
        return base
    learned = _greedy(problem, agent.estimator.estimate.theta.numpy(), base.bootstrap_models)
    return learned if learned and learned.share >= base.share - SHARE_LOSS else base


def _with_calm_integral(plain: Design, slowest: Design) -> Design:
    """Return the design with the fastest integral action that adds little noise and keeps the margin."""
    margin = min(SAFE_MARGIN, 0.75 * plain.margins[0])
    outputs, actions = plain.law.variances(plain.problem)
    for rate in _RATES[:-1]:
        if (trial := plain.at_rate(rate)) is None:
            continue
        output, action = trial.law.variances(plain.problem)
        # Actions are in units of their spread in the log, so 0.01 is a jitter of a tenth of that.
        calm = (output <= 1.15 * outputs + 1e-6).all() and (action <= 1.25 * actions + 0.01).all()
        acceptable = (calm or rate < 0.02) and trial.margins[0] >= margin
        if acceptable and trial.share >= min(slowest.share, plain.share) - SHARE_LOSS:
            return trial
    return slowest


def _with_faster_integral(slow: Design, test: StepTest) -> Design:
    """Return the design with faster integral action, if it is far slower to answer a load than a setpoint.

    That may add noise and cost a little margin, but a load that is never corrected costs more.
    """
    first = test.run([slow.law])
    fast_enough = max(2 * first.settling[0], _FAST_RECOVERY)
    if first.recovery[0] <= fast_enough:
        return slow
    trials = (slow.at_rate(rate) for rate in (*reversed(_RATES), *_HIGH_RATES))
    designs = [slow, *filter(None, trials)]
    laws = [design.law for design in designs]
    chatter = [candidate.chatter for candidate in Judge(test).screen(dict(enumerate(laws)))]
    recovery = np.maximum(test.run(laws, at_least=len(first.outputs)).recovery, fast_enough)
    # A margin may lose a fifth, but one that is thin may lose nothing.
    margins = slow.margins
    floors = np.minimum(margins, (0.8 * margins).clip(THIN_LATE_MARGIN, [SAFE_MARGIN, 0.8 * SAFE_MARGIN]))
    for at in np.argsort(recovery, kind="stable"):
        trial = designs[at]
        worthwhile = recovery[at] < 0.8 * first.recovery[0] and chatter[at] <= max(1, 1.5 * chatter[0])
        keeps_margins = worthwhile and (trial.margins >= floors).all()
        if keeps_margins and trial.share >= min(slow.share - SHARE_LOSS, AMPLE_SHARE):
            return trial
    return slow
