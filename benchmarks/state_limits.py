"""Time `MPC` and `solve_trajectory` against IPOPT, through do-mpc, with hard limits on the states.

Both sides get the same discrete model, cost, limits and 20 steps, in float64 on one thread. In the closed
loop they take turns, each on its own copy of a plant that is integrated more finely than the model. Times are
CPU times, and do-mpc's leave out building its problem.
"""

import time
import warnings
from math import inf

import casadi
import numpy as np
import torch

from tsallis_torch import MPC, solve_trajectory

with warnings.catch_warnings(action="ignore"):  # It names the optional features that it lacks.
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")  # do-mpc's own use of CasADi.

STEPS = 20
BATCH = 128
TURNS = 5
BATCH_STEPS = 6


class Plant:
    """A differential equation, written once for torch and for CasADi. `xp` is the library."""

    substeps = 1

    def step(self, x, u, fineness=1):
        """Return the state a period later, by the classical Runge-Kutta method."""

        def rate(x):
            if isinstance(x, torch.Tensor):
                return torch.stack(self.rates(torch, *x.unbind(-1), *u.unbind(-1)), -1)
            return casadi.vertcat(*self.rates(casadi, *casadi.vertsplit(x), *casadi.vertsplit(u)))

        h = self.period / self.substeps / fineness
        for _ in range(self.substeps * fineness):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            k4 = rate(x + h * k3)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x

    def final_cost(self, x):
        return self.loss(*(x.unbind(-1) if isinstance(x, torch.Tensor) else casadi.vertsplit(x)))

    def cost(self, x, u):
        return self.final_cost(x)

    def options(self):
        names = "limits", "state_limits", "move_cost", "final_cost"
        return {"steps": STEPS} | {name: getattr(self, name) for name in names}


class Exothermic(Plant):
    """A stirred tank, in dimensionless form: raise the conversion without letting it run away."""

    name = "exothermic reactor"
    period, substeps, length = 0.2, 2, 60
    start, applied, spread = [0.14, 0.89], [0.0], [0.04, 0.3]
    limits, state_limits, move_cost = ([-2.0], [2.0]), ([0.0, 0.0], [1.0, 2.9]), [0.05]

    def rates(self, xp, conversion, heat, coolant):
        reaction = 0.072 * (1 - conversion) * xp.exp(heat / (1 + heat / 20))
        return reaction - conversion, 8 * reaction - heat + 1.5 * (coolant - 0.2 * heat)

    def loss(self, conversion, heat):
        return 50 * (conversion - 0.45) ** 2


class Tanks(Plant):
    """Four tanks and two pumps: fill the lower two while the upper two must not spill."""

    name = "four tanks"
    period, length = 10.0, 50
    start, applied, spread = [8.0, 9.0, 3.0, 3.0], [2.5, 2.5], [2.0, 2.0, 1.0, 1.0]
    limits, state_limits, move_cost = (
        ([0.0, 0.0], [8.0, 8.0]),
        ([0.5] * 4, [20.0, 20.0, 5.5, 5.5]),
        [0.3, 0.3],
    )

    def rates(self, xp, a, b, c, d, left, right):
        a, b, c, d = (0.1 * xp.sqrt(level) for level in (a, b, c, d))
        return c - a + 0.045 * left, d - b + 0.04 * right, 0.07 * right - c, 0.065 * left - d

    def loss(self, a, b, c, d):
        return (a - 14) ** 2 + (b - 12) ** 2


class Chemostat(Plant):
    """Grow as many cells as a cap on their waste allows. The cost is linear, and too much food inhibits."""

    name = "chemostat"
    period, substeps, length = 0.5, 2, 60
    start, applied, spread = [0.5, 0.4, 0.1], [0.05], [0.1, 0.2, 0.05]
    limits, state_limits, move_cost = ([0.0], [0.5]), ([0.0, 0.0, 0.0], [inf, 2.0, 0.8]), [2.0]

    def rates(self, xp, cells, food, waste, dilution):
        growth = 0.5 * food / (0.3 + food + food * food / 2) * cells
        return growth - dilution * cells, dilution * (6 - food) - 2 * growth, 0.05 * cells - dilution * waste

    def loss(self, cells, food, waste):
        return -cells


def ipopt(plant):
    """Return do-mpc's controller for the plant."""
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (len(plant.start), 1))
    u = model.set_variable("_u", "u", (len(plant.applied), 1))
    model.set_rhs("x", plant.step(x, u))
    model.setup()
    peer = do_mpc.controller.MPC(model)
    peer.set_param(n_horizon=STEPS, t_step=1.0, use_terminal_bounds=True)
    peer.settings.supress_ipopt_output()
    peer.set_objective(lterm=plant.final_cost(model.x["x"]), mterm=plant.final_cost(model.x["x"]))
    peer.set_rterm(u=np.array(plant.move_cost))
    for kind, name, ends in (("_u", "u", plant.limits), ("_x", "x", plant.state_limits)):
        peer.bounds["lower", kind, name], peer.bounds["upper", kind, name] = ends
    peer.setup()
    return peer


def timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - began, result


def restart(peer, plant, x):
    peer.reset_history()
    peer.x0, peer.u0 = np.array(x), np.array(plant.applied, float)
    peer.set_initial_guess()
    peer.flags["initial_run"] = False  # Or it would start from its last multipliers.


def closed_loops(plant, peer):
    """Return, for us and then for the peer, the cost, the largest excess, and the seconds of each step."""
    mpc, state = MPC(plant.step, plant.cost, **plant.options()).eval(), None
    restart(peer, plant, plant.start)

    def ours(x, last):
        nonlocal state
        u, state = mpc(x, state, applied=last)
        return u

    def theirs(x, last):
        return torch.from_numpy(peer.make_step(x.numpy()).ravel())

    low, high, weights, start, applied = (
        torch.tensor(value, dtype=torch.float64)
        for value in (*plant.state_limits, plant.move_cost, plant.start, plant.applied)
    )
    points = [(start, applied)] * 2
    rows = np.zeros((2, 3, plant.length))
    for t in range(plant.length):
        for side, control in enumerate((ours, theirs)):
            x, last = points[side]
            seconds, u = timed(control, x, last)
            x = plant.step(x, u, fineness=5)
            points[side] = x, u
            excess = max((x - high).max(), (low - x).max(), 0)
            rows[side, :, t] = plant.final_cost(x) + weights @ (u - last) ** 2, excess, seconds
    return [(costs.sum(), excess.max(), seconds) for costs, excess, seconds in rows]


def from_cold(plant, peer, starts, turns):
    """Return our least seconds for all the starts at once, the peer's in a loop, and our cost over its."""
    ours, theirs = [], []
    for _ in range(turns):
        seconds, best = timed(
            solve_trajectory, plant.step, plant.cost, starts, applied=plant.applied, **plant.options()
        )
        ours.append(seconds)
        runs = []
        for x in starts:
            restart(peer, plant, x)
            runs.append((timed(peer.make_step, x)[0], peer.solver_stats["iterations"]["obj"][-1]))
        theirs.append(np.sum(runs, 0)[0])
    assert best.converged.all()
    return min(ours), min(theirs), best.cost.mean().item() / np.mean(runs, 0)[1]


def batch_steps(plant, peer, starts):
    """Return the seconds of a closed-loop step of all the starts: ours at once, and the peer's in a loop."""
    mpc, state = MPC(plant.step, plant.cost, **plant.options()).eval(), None
    x, u = torch.from_numpy(starts), plant.applied
    ours, theirs = np.zeros((2, BATCH_STEPS))
    for t in range(BATCH_STEPS):
        ours[t], (u, state) = timed(mpc, x, state, applied=u)
        x = plant.step(x, u, fineness=5)
    for x in torch.from_numpy(starts):
        restart(peer, plant, x.numpy())
        for t in range(BATCH_STEPS):
            seconds, u = timed(peer.make_step, x.numpy())
            theirs[t] += seconds
            x = plant.step(x, torch.from_numpy(u.ravel()), fineness=5)
    return ours[1:].mean(), theirs[1:].mean()


def main(plants=(Exothermic, Tanks, Chemostat)):
    torch.set_num_threads(1)
    generator = np.random.default_rng(0)
    print("| plant | measure | ours | IPOPT | times faster |\n|---|---|--:|--:|--:|")
    for kind in plants:
        plant = kind()
        peer = ipopt(plant)
        ours, theirs = closed_loops(plant, peer)
        print(f"| {plant.name} | closed-loop cost | {ours[0]:.5g} | {theirs[0]:.5g} | |")
        print(f"| | largest excess | {ours[1]:.1g} | {theirs[1]:.1g} | |")
        times = {
            "median step, ms": (np.median(ours[2]), np.median(theirs[2])),
            "mean step after the first, ms": (ours[2][1:].mean(), theirs[2][1:].mean()),
            "from cold, ms": from_cold(plant, peer, np.array([plant.start]), TURNS)[:2],
        }
        starts = plant.start + plant.spread * generator.uniform(-1, 1, (BATCH, len(plant.start)))
        *times[f"{BATCH} from cold, ms"], ratio = from_cold(plant, peer, starts, 1)
        times[f"a step of {BATCH} after the first, ms"] = batch_steps(plant, peer, starts)
        for measure, (mine, its) in times.items():
            print(f"| | {measure} | {1000 * mine:,.1f} | {1000 * its:,.1f} | {its / mine:.2f}x |")
        print(f"| | their mean cost, over IPOPT's | {ratio:.6f} | | |")


if __name__ == "__main__":
    main()
