"""What a real actuator and sensor do to a controller: manual mode, rate limits and outages."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.plants import PLANTS
from tsallis_torch import fit_controller

NAMES = ["lag with 12 steps of delay", "integrating", "two by two"]


@cache
def fitted(name, **options):
    return fit_controller(*PLANTS[name].log(0, 800), R=0.5, **options).controller.requires_grad_(False)


def loop(name, steps, *, setpoint=0.0, load=0.0, manual=0, outage=(), **options):
    """Return the noiseless outputs, from rest under a load that the operator cancels for `manual` steps."""
    plant, controller = PLANTS[name], fitted(name, **options)
    x = np.zeros(len(plant.A))
    applied = np.full(plant.B.shape[1], plant.rest - load)
    state, outputs = None, []
    for step in range(steps):
        outputs.append(plant.C @ x)
        y = plant.level + outputs[-1] + (np.nan if step in outage else 0)
        wanted = plant.level + (5 if step < manual else setpoint)
        u, state = controller(y, state, wanted, applied=applied, valid=step not in outage)
        if step >= manual:
            applied = u.numpy()
        x = plant.A @ x + plant.B @ (applied - plant.rest + load)
    return np.array(outputs)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("manual", [0, 100], ids=["started at the switch", "running in manual"])
def test_a_switch_to_automatic_under_a_load_moves_nothing(name, manual):
    assert abs(loop(name, manual + 60, load=1.5, manual=manual)).max() < 1e-6


def test_without_integral_action_the_first_action_does_not_jump_either():
    controller = fitted("two by two", integral=False)
    u, _ = controller([40.0, 40.5], setpoint=[40.0, 40.5], applied=[1.0, 4.0])
    assert u.tolist() == pytest.approx([1, 4])


@pytest.mark.parametrize("name", NAMES)
def test_an_outage_during_a_step_adds_little_overshoot(name):
    plain, blind = (loop(name, 120, setpoint=1.0, outage=outage) for outage in ((), range(3, 33)))
    assert blind.max() < plain.max() + 0.15
    assert blind[-1] == pytest.approx(1, abs=0.03)


def test_each_reading_of_a_batch_has_its_own_flag_and_no_nan_spreads():
    controller = fitted("two by two")
    _, state = controller([40.2, 39.9])
    valid = torch.tensor([[True, True], [True, False], [False, True], [False, False]])
    y = torch.full((4, 2), 40.5).double().where(valid, torch.nan).requires_grad_()
    u, after = controller(y, state, valid=valid)
    (u.sum() + after.sum()).backward()
    assert torch.equal(y.grad != 0, valid)
    assert y.grad.isfinite().all()
    torch.testing.assert_close(torch.vmap(lambda y, valid: controller(y, state, valid=valid)[0])(y, valid), u)
    torch.testing.assert_close(controller([0.0, 0.0], state, valid=False)[0], u[3])


@given(st.floats(-3, 3), st.floats(0, 6), st.booleans(), st.sampled_from([0.5, 1.2]))
def test_no_action_breaks_a_limit_or_a_rate_limit(error, applied, training, q):
    controller = copy.deepcopy(fitted("two by two", limits=(0, 6), rate_limits=(0.1, None), q=q))
    y = torch.full((50, 2), 40 + error)
    torch.manual_seed(0)
    first, state = controller.train(training)(y, applied=[applied] * 2)
    second, _ = controller(y, state)
    assert max((first[:, 0] - applied).abs().max(), (second - first)[:, 0].abs().max()) <= 0.1 + 1e-12
    assert 0 <= second.min() <= second.max() <= 6
