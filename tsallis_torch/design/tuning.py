"""Choose the gain and the speed of the integral action, among those that the bootstrap models bear out.

With a given R, the gain is the optimal one unless that is not robust. R="auto" searches for both together.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.control import RiccatiError, solve_riccati
from tsallis_torch.control.bellman import greedy_gain
from tsallis_torch.design.law import DesignProblem, Law, control_law, optimal_theta
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.search import LEAST_NOISE, SAFE_MARGIN, THIN_LATE_MARGIN, Judge
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.design.truncation import smaller_laws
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
_AMPLE_SHARE = 0.95
_SHARE_LOSS = 0.02
_MARGIN_LOSS = 0.02  # To a truncation.
_RATES = (0.2, 0.1, 0.05, 0.025, 0.012, 0.006, 0.003, 0.0015)
_HIGH_RATES = (0.4, 0.8)
# Recovery from a load in this many steps is fast enough, however fast the setpoint response.
_FAST_RECOVERY = 40
# The learner's sums grow as the fourth power of the size.
_MOST_LEARNED = 32
_SLOWEST_RATE = 0.0015  # Of those that R="auto" searches.
_FASTEST_RATE = 1.0
# Extra sensor noise that a filter may be designed for, as multiples of the innovations.
_EXTRA_NOISES = (0, 2, 10)
# Such a filter relies more on the model, whose errors the step test cannot see, so its score is penalised.
_HANDICAP = 0.25
_NO_CONTROLLER = (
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


def choose_design(
    test: StepTest, plant: LinearPlant, bootstrap_models: list[InnovationsModel], request: ControllerRequest
) -> Design:
    """Return the design that was asked for, with as few states as it needs."""
    if not request.automatic:
        return _reduced(_for_costs(test, plant, bootstrap_models))
    test = test.harder(max(plant.delays))
    best = _most_trusted(Judge(test, request.settling), bootstrap_models)
    if test.integral and (best is None or best.share < TRUSTED_SHARE):
        plain = _most_trusted(Judge(replace(test, integral=False), request.settling), bootstrap_models)
        if plain and not _keeps_integral(best, plain):
            best = plain
    if best is None:
        raise ValueError(_NO_CONTROLLER)
    best = _reduced(best)
    judge = Judge(replace(test, integral=best.integral), request.settling)
    return replace(best, law=judge.smoothed(best.law))


def _reduced(design: Design) -> Design:
    """Return the design with the smallest law that is about as safe as its own."""
    for law in smaller_laws(design.law, design.problem.model):
        trial = replace(design, law=law)
        floors = np.maximum(design.margins - _MARGIN_LOSS, SAFE_MARGIN * (design.margins >= SAFE_MARGIN))
        if trial.margins[0] and (trial.margins >= floors).all() and trial.share >= design.share - _SHARE_LOSS:
            return trial
    return design


def _for_costs(test: StepTest, plant: LinearPlant, bootstrap_models: list[InnovationsModel]) -> Design:
    """Return the design for the test's own Q and R."""
    design = _robust(test.problem, bootstrap_models)
    if noise_grows(plant) and len(design.theta) <= _MOST_LEARNED:
        design = _with_learned_noise(design, plant)
    if not test.integral:
        return design
    slowest = design.at_rate(_RATES[-1])
    if not _keeps_integral(slowest, design) or slowest is None:
        return design
    return _with_faster_integral(_with_calm_integral(design, slowest), test)


def _keeps_integral(integrating: Design | None, plain: Design) -> bool:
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
        raise ValueError(_NO_CONTROLLER)
    optimal, multiple = best, 1
    for factor in _R_FACTORS if best.share < TRUSTED_SHARE else ():
        gentler = _stabilising(problem._replace(R=factor * problem.R), bootstrap_models)
        if gentler and gentler.share > best.share + (0 if gentler.share >= _AMPLE_SHARE else 0.2):
            best, multiple = gentler, factor
        if best.share >= _AMPLE_SHARE:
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
    return learned if learned and learned.share >= base.share - _SHARE_LOSS else base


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
        if acceptable and trial.share >= min(slowest.share, plain.share) - _SHARE_LOSS:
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
        if keeps_margins and trial.share >= min(slow.share - _SHARE_LOSS, _AMPLE_SHARE):
            return trial
    return slow


def _most_trusted(judge: Judge, bootstrap_models: list[InnovationsModel]) -> Design | None:
    """Return the search's winner or, if it fails on many bootstrap models, the next best that does not."""
    family = _Regulators(judge)
    best = None
    tried: list[float] = []
    for finalist in judge.search(family.law, family.axes(), lambda point: _HANDICAP * (point[2] > 0)):
        # The bootstrap test is slow, so skip designs whose actuator noise is close to one already tried.
        if any(0.4 * chatter <= finalist.chatter <= 2.5 * chatter for chatter in tried):
            continue
        tried.append(finalist.chatter)
        problem = family.problem(finalist.point)
        trial = Design(problem, optimal_theta(problem), finalist.law, judge.test.integral, bootstrap_models)
        if trial.share >= _AMPLE_SHARE:
            return trial
        if best is None or trial.share >= best.share + 0.04:
            best = trial
    return best


class _Regulators:
    """A point is [log of R's multiple, log of the integral action's rate, extra sensor noise].

    The Kalman filter for a quiet sensor is fast, which leaves little margin for a high gain. One designed for
    more noise leaves more. The gain and the filter are solved separately, so a grid is cheap.
    """

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._problem, self._integral = judge.test.problem, judge.test.integral
        self._gain = cache(self._solve_gain)
        self._with_extra_noise = cache(self._solve_predictor)
        self._filter = cache(self._solve_filter)

    def axes(self) -> list[np.ndarray]:
        """Return a grid from a loop that acts at every frequency to one that hardly acts at all."""
        plant = self._judge.plant[self._judge.angles > 1e-3]
        power = np.einsum("fij,ik,fkj->f", plant.conj(), self._problem.Q, plant).real
        lowest, highest = np.log(np.clip([power.min() / 10, 10 * power.max()], 1e-8, 1e8))
        weights = np.r_[np.linspace(lowest, highest, 9), highest + 8]
        rates = np.linspace(np.log(_SLOWEST_RATE), np.log(_FASTEST_RATE), 7 if self._integral else 1)
        # If the predictor all but ignores the readings, more noise only slows the integral action.
        follows = np.linalg.norm(self._problem.model.C @ self._problem.model.K, 2) > 0.1
        return [weights, rates, np.array(_EXTRA_NOISES if follows else _EXTRA_NOISES[:1])]

    def problem(self, point: np.ndarray) -> DesignProblem:
        """Return the problem for which the controller at this point is optimal."""
        problem = self._with_extra_noise(point[2])
        return problem._replace(R=np.exp(point[0]) * problem.R)

    def law(self, point: np.ndarray) -> Law | None:
        """Return the controller at this point, if there is one."""
        try:
            gain, law = self._gain(point[0]), self._filter(*point[1:])
        except RiccatiError:
            return None
        return law._replace(gain=gain @ law.gain)

    def _solve_gain(self, log_weight: float) -> np.ndarray:
        """Return the gain on Ax + Ke, the next state under no action."""
        model, _, Q, R, gamma = self._problem
        B, R = self._problem.actuation, np.exp(log_weight) * R
        P = gamma * solve_riccati(model.A, B, model.C.T @ Q @ model.C, R, gamma=gamma).P.numpy()
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P)

    def _solve_predictor(self, extra_noise: float) -> DesignProblem:
        """Return the problem as it would be with noisier sensors."""
        problem = self._problem
        if not extra_noise:
            return problem
        (A, _, C, K, *_), noise = problem.model, problem.covariance
        sensed = noise + extra_noise**2 * np.diag(noise.diagonal() + LEAST_NOISE**2)
        try:
            filtered = solve_riccati(A.T, C.T, K @ noise @ K.T, sensed, S=K @ noise)
        except RiccatiError:
            return problem
        model = problem.model._replace(K=filtered.K.numpy().T)
        return problem._replace(model=model, covariance=sensed + C @ filtered.P.numpy() @ C.T)

    def _solve_filter(self, log_rate: float, extra_noise: float) -> Law:
        """Return a law whose gain is [A K]."""
        problem = self._with_extra_noise(extra_noise)
        onward = np.hstack([problem.model.A, problem.model.K])
        return control_law(problem, onward, np.exp(log_rate) * self._integral)
