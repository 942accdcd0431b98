import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.compiled import compiled_act
from tsallis_torch import Actor, export_c, load_policy, save_policy

KINDS = {
    "boxed": {"limits": ([-1, 0.1], [2, 0.3])},
    "shannon": {"limits": ([-1, 0.1], [2, 0.3]), "q": 1},
    "one end": {"limits": ([0.1, -math.inf], [math.inf, 0.3])},
    "free": {},
    "angles": {"limits": (-1, 1), "angles": [2, 1]},
}


def made(kind="boxed", strength=3.0, hidden=(20, 7, 33)):
    torch.manual_seed(0)
    actor = Actor(3, 2, hidden=hidden, value_hidden=[5], **KINDS[kind])
    with torch.no_grad():
        for weight in actor.parameters():
            weight.normal_(0, strength / math.sqrt(weight.shape[-1]))
        actor.centre.normal_()
        actor.precision.mul_(torch.empty(3).uniform_(0.5, 2))
    return actor.eval()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["boxed", "shannon", "one end"])
@given(power=st.integers(-2, 40), training=st.booleans())
def test_no_action_leaves_the_limits(kind, dtype, power, training):
    actor = made(kind, strength=2.0).to(dtype).train(training)
    u = actor((10.0**power * torch.randn(200, 3).double()).to(dtype))
    low, high = torch.tensor(KINDS[kind]["limits"], dtype=torch.float64)
    assert u.dtype == dtype
    assert ((low <= u.double()) & (u.double() <= high)).all()


@pytest.mark.parametrize("kind", ["boxed", "shannon", "free"])
def test_its_samples_and_its_mean_are_those_of_its_distribution(kind):
    actor, x = made(kind, strength=1.0), torch.tensor([0.3, -1.0, 2.0])
    law = actor.distribution(x)
    torch.testing.assert_close(actor(x), law.mean)
    draws = actor.train()(x.expand(40_000, 3))
    assert law.q == actor.q
    torch.testing.assert_close(draws.std(0), law.stddev, rtol=0.02, atol=0)
    assert law.log_prob(draws).isfinite().all()


def test_a_float64_observation_far_from_0_keeps_its_digits():
    near, far = made(), made()
    centre = near.centre.double() + 1e9
    far.centre.copy_(centre)
    far.centre_residue.copy_(centre - far.centre)
    x = torch.randn(50, 3).double()
    torch.testing.assert_close(far((x + 1e9).numpy()), near(x), atol=1e-4, rtol=0)


def test_whole_turns_of_an_angle_change_nothing():
    actor, x = made("angles").double(), torch.randn(20, 3).double()
    turned = x + 2 * math.pi * torch.tensor([0, 3, -50]).double()
    torch.testing.assert_close(actor(turned), actor(x))
    torch.testing.assert_close(actor.value(turned), actor.value(x))


@pytest.mark.parametrize("kind", ["boxed", "shannon", "angles"])
def test_it_works_inside_a_model_under_vmap_compile_and_export(kind):
    model = torch.nn.Sequential(torch.nn.Linear(4, 3), made(kind)).eval()
    x = torch.randn(6, 4)
    expected = model(x)
    torch.testing.assert_close(torch.vmap(model)(x), expected)
    torch.testing.assert_close(torch.compile(model, backend="aot_eager", fullgraph=True)(x), expected)
    torch.testing.assert_close(torch.export.export(model, (x,)).module()(x), expected)
    assert torch.vmap(model[1].value)(x[:, :3]).shape == (6,)
    assert torch.autograd.gradcheck(model.double(), x.double().requires_grad_())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["shannon", "angles"])
def test_it_exports_to_onnx(kind, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    actor, x = made(kind), torch.randn(6, 3)
    torch.onnx.export(actor, (x,), tmp_path / "actor.onnx", dynamic_shapes=({0: "batch"},), dynamo=True)
    (u,) = onnxruntime.InferenceSession(tmp_path / "actor.onnx").run(None, {"x": x[:4].numpy()})
    np.testing.assert_allclose(u, actor(x[:4]).detach(), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_c_is_the_module(kind, tmp_path):
    actor = made(kind, strength=1.5)
    export_c(actor, tmp_path / "walker.c", outputs=["a", "b", "c"])
    act = compiled_act(tmp_path / "walker.c", "walker", 2)
    x = torch.randn(300, 3) * torch.logspace(-1, 3, 300)[:, None]
    np.testing.assert_allclose([act(row) for row in x.numpy()], actor(x).detach(), atol=1e-4, rtol=1e-4)
    np.testing.assert_array_equal(act([np.nan, 1, np.inf]), act([actor.centre[0], 1, 1e30]))


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_saved_whole(kind, tmp_path):
    actor, x = made(kind).double().train(), torch.randn(5, 3)
    save_policy(actor, tmp_path / "policy.pt")
    before = torch.get_rng_state()
    loaded = load_policy(tmp_path / "policy.pt")
    assert torch.get_rng_state().equal(before)
    assert (loaded.training, loaded.q, loaded.low, loaded.high) == (True, actor.q, actor.low, actor.high)
    assert loaded.value(x).equal(actor.value(x))
    assert loaded.eval()(x).equal(actor.eval()(x))


def test_a_spoilt_actor_is_not_saved(tmp_path):
    actor = copy.deepcopy(made())
    actor.precision[1] = math.nan
    with pytest.raises(ValueError, match=r"precision\[1\] is nan"):
        save_policy(actor, tmp_path / "policy.pt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hidden": []}, "list 1 to"),
        ({"hidden": 64}, "list 1 to"),
        ({"value_hidden": [10**8]}, r"value_hidden\[0\]=100000000 is too large"),
        ({"limits": (1, -1)}, "low below high"),
        ({"limits": ([0, 0, 0], 1)}, "each of 2 actions"),
        ({"angles": [3]}, "indices from 0 to 2"),
        ({"q": 2}, "infinite variance"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Actor(3, 2, **arguments)


def test_the_samples_of_an_actor_and_of_a_model_open():
    samples = Path(__file__).parents[1] / "samples"
    assert load_policy(samples / "policy-v5.pt")([0.3, -1.0, 2.0]).tolist() == pytest.approx(
        [-0.794475, 0.278867], abs=1e-5
    )
    assert load_policy(samples / "policy-v6.pt")([0.5], [0.25]).item() == pytest.approx(0.75, abs=0.02)
