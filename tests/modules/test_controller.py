import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

from benchmarks.plants import PLANTS
from tsallis_torch import Controller, fit_controller, load_policy, save_policy

SAMPLE = Path(__file__).parents[1] / "samples" / "policy-v2.pt"
LIMITED_SAMPLE = SAMPLE.with_name("policy-v3.pt")


@pytest.fixture(scope="module")
def fit():
    y, u = PLANTS["two by two"].log(0, 600)
    d = np.random.default_rng(1).standard_normal(600)
    return fit_controller(y, u, R=0.1, disturbances=d, limits=([1, 2], [5, np.inf]), q=0.5)


@pytest.fixture
def controller(fit):
    torch.manual_seed(0)
    return copy.deepcopy(fit.controller)


def readings(*shape, size=0.05):
    return 40 + size * torch.randn(*shape, 2, dtype=torch.float64)


def test_the_plain_matrices_give_the_same_actions(fit, controller):
    y, setpoint, d = readings(20), readings(20), torch.randn(20, 1).double()
    state, actions = torch.zeros(controller.state_dim), []
    for row in zip(y, setpoint, d, strict=True):
        u, state = controller(row[0], state, *row[1:])
        actions.append((u - controller.rest_action).tolist())
    rests = controller.rest_output, controller.setpoint, controller.rest_disturbance
    inputs = torch.cat([y, setpoint, d], 1) - torch.cat(rests)
    np.testing.assert_allclose(
        signal.dlsim((*fit.controller_matrices, 1), inputs.numpy())[1], actions, atol=1e-10
    )


def test_a_start_at_the_setpoint_is_steady(controller):
    y = controller.setpoint + 0.2
    u, state = controller(y, None, y)
    torch.testing.assert_close(controller(y, state, y), (u, state))


def test_a_batch_equals_its_rows_and_vmap(controller):
    y, setpoint = readings(3, 4), readings(4)
    u, state = controller(y, None, setpoint)
    assert (u.shape, state.shape) == ((3, 4, 2), (3, 4, controller.state_dim))
    torch.testing.assert_close(controller(y[2, 1], None, setpoint[1]), (u[2, 1], state[2, 1]))
    torch.testing.assert_close(torch.vmap(lambda rows: controller(rows, None, setpoint))(y), (u, state))


def test_gradients_pass_through_the_state(controller):
    def two_steps(y, setpoint):
        return controller(y[1], controller(y[0], None, setpoint)[1], setpoint)[0]

    assert torch.autograd.gradcheck(two_steps, (readings(2).requires_grad_(), readings().requires_grad_()))
    controller.train()(readings(8))[0].square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in controller.parameters())


def test_exploration_fits_inside_the_limits_without_clipping(controller):
    y = readings(200, size=0.7)
    mean = controller(y)[0]
    inside = (controller.low < mean) & (mean < controller.high)
    draws = controller.train()(y.expand(2000, -1, -1))[0]
    assert 0.1 < inside.double().mean() < 0.95
    assert ((controller.low <= draws) & (draws <= controller.high)).all()
    assert ((controller.low < draws) & (draws < controller.high))[:, inside].all()
    # Clipping would also have pushed the mean away from the wall.
    assert ((draws.mean(0) - mean).abs() <= 5 * draws.std(0) / 2000**0.5 + 1e-12).all()
    assert draws.std(0)[inside].min() > 0


def test_it_is_saved_whole(controller, tmp_path):
    save_policy(controller.train(), tmp_path / "policy.pt")
    loaded = load_policy(tmp_path / "policy.pt")
    assert (loaded.training, loaded.policy.training, loaded.policy.q) == (True, True, 0.5)
    torch.testing.assert_close(loaded.state_dict(), controller.state_dict(), atol=0, rtol=0)


def test_the_stored_sample_still_acts_the_same():
    controller = load_policy(SAMPLE)
    _, state = controller([0.9], setpoint=1.1)
    assert controller([0.92], state, 1.1)[0].item() == pytest.approx(0.7929074135758465, rel=1e-9)


def test_the_sample_with_rate_limits_keeps_them(tmp_path):
    save_policy(load_policy(LIMITED_SAMPLE), tmp_path / "policy.pt")
    assert torch.load(tmp_path / "policy.pt", weights_only=True)["format_version"] == 3
    controller = load_policy(tmp_path / "policy.pt")
    assert controller([0.0], setpoint=5.0, applied=[0.3])[0].item() == pytest.approx(0.4)


def test_a_state_dict_brings_its_own_states_and_rate_limits():
    stored = load_policy(SAMPLE)
    controller = load_policy(SAMPLE)
    smaller = {name: value for name, value in stored.state_dict().items() if "." not in name}
    smaller |= {name: smaller[name][:, 1:] for name in ("error", "steady", "advance")}
    smaller |= {name: smaller[name][1:] for name in ("start", "advance", "actuation")}
    stored = Controller(stored.policy, smaller | {"rate_limits": torch.tensor([0.01]).double()}).eval()
    controller.load_state_dict(stored.state_dict())
    torch.testing.assert_close(
        controller([0.9], None, 2.0, applied=0.5), stored([0.9], None, 2.0, applied=0.5)
    )


def test_a_module_that_was_pickled_whole_by_0_2_acts_the_same():
    controller = torch.load(SAMPLE.with_name("controller-0.2.pickle"), weights_only=False)
    _, state = controller([0.9], setpoint=1.1)
    assert controller([0.92], state, 1.1)[0].item() == pytest.approx(0.7929074135758465, rel=1e-9)
    assert controller([np.nan], state, applied=0.7, valid=False)[0].isfinite().all()


def test_a_state_of_the_filter_alone_is_taken(controller):
    y = readings(2)
    u, state = controller(y[0])
    expected = controller(y[1], state)
    for applied in (None, u):
        torch.testing.assert_close(
            controller(y[1], state[: len(controller.advance)], applied=applied), expected
        )


@pytest.mark.parametrize("change", [{"advance": torch.ones(2)}, {"high": torch.tensor([torch.nan]).double()}])
def test_a_damaged_file_is_refused(tmp_path, change):
    stored = torch.load(SAMPLE, weights_only=True)
    torch.save(stored | {"controller": stored["controller"] | change}, tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="damaged policy file"):
        load_policy(tmp_path / "policy.pt")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*axis name")  # Raised inside torch's exporter.
@pytest.mark.parametrize("first", [True, False], ids=["first step", "later step"])
def test_onnx_with_any_batch_size(tmp_path, first):
    onnxruntime = pytest.importorskip("onnxruntime")
    controller = load_policy(LIMITED_SAMPLE).float()
    y, setpoint = torch.rand(2, 9, 1, generator=torch.Generator().manual_seed(0)) + 0.5
    inputs = {"y": y.where(y < 1.2, torch.nan), "setpoint": setpoint, "applied": y / 2, "valid": y < 1.2}
    if not first:
        inputs["state"] = controller(y - 0.1)[1].detach()
    example = {name: value[:2] for name, value in inputs.items()}
    shapes = dict.fromkeys(inputs, {0: torch.export.Dim("batch")})  # noqa: RUF024
    program = torch.export.export(controller, (), example, dynamic_shapes=shapes)
    torch.onnx.export(program, (), tmp_path / "c.onnx", input_names=list(inputs), verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "c.onnx")
    results = session.run(None, {name: value.numpy() for name, value in inputs.items()})
    torch.testing.assert_close(tuple(map(torch.from_numpy, results)), controller(**inputs))


def test_it_compiles_as_one_graph(controller):
    y = readings(3)
    torch.testing.assert_close(torch.compile(controller, fullgraph=True, backend="eager")(y), controller(y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1.0]}, r"y has shape \(1,\); pass \(..., 2\)"),
        ({"y": [np.nan, 1]}, "NaN"),
        ({"state": torch.zeros(1)}, "state has shape"),
        ({"setpoint": torch.zeros(4, 2)}, "pass one batch"),
        ({"disturbance": [1.0, 2.0]}, "disturbance has shape"),
        ({"applied": [1.0]}, "applied has shape"),
        ({"applied": [1.0, np.nan]}, "NaN"),
        ({"y": [np.nan, 1], "valid": [True, False]}, "pass valid=False"),
        ({"valid": [True] * 3}, r"valid has shape \(3,\)"),
        ({"valid": 0.5}, "valid=0.5"),
        ({"valid": "no"}, "valid must be"),
    ],
)
def test_bad_input_names_its_cause(controller, arguments, message):
    with pytest.raises(ValueError, match=message):
        controller(**{"y": readings(3)} | arguments)


def test_a_lost_reading_may_be_none(controller):
    _, state = controller(readings(1)[0])
    lost = controller(np.full(controller.output_dim, np.nan), state, valid=False)
    torch.testing.assert_close(controller(None, state, valid=False), lost)
    with pytest.raises(ValueError, match="y is None; pass the readings, or valid=False"):
        controller(None, state)
