"""The schedule of refits, resuming across it, the limits on size, and progress."""

import io
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tsallis_torch import learn_policy
from tsallis_torch._common import progress
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.linear.agent import LinearAgent
from tsallis_torch.learning.loop import Loop, Workers
from tsallis_torch.learning.sources import Log, Rollouts


def make_loop(p, iterations, *, samples=60, eager=3, **options):
    source = Rollouts(p.system, p.m, horizon=2, carry_on=True)
    agent = LinearAgent(source, p.Q, p.R, samples, gamma=p.gamma, exploration=Exploration(), **options)
    agent.eager = eager
    return Loop(agent, source, iterations, samples)


def finished(loop):
    loop.run()
    return loop.agent.result()


def stored(loop):
    torch.save(loop.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("options", [{}, {"estimator": "iv"}, {"noise": "additive"}])
def test_a_run_that_stops_between_refits_carries_on_as_if_unbroken(plant, options):
    p = plant(noise=0, additive=0.1, radius=0.8)
    whole = finished(make_loop(p, 27, **options))
    ended = make_loop(p, 14, **options)
    assert finished(ended).samples == 14 * 60
    killed = make_loop(p, 27, **options)
    for _ in range(14):
        killed.advance()
    for state in (stored(ended), stored(killed)):
        for iterations, expected in ((27, whole), (14, ended.agent.result())):
            resumed = make_loop(p, iterations, **options)
            resumed.load_state_dict(state)
            fit = finished(resumed)
            assert torch.equal(fit.policy.gain, expected.policy.gain)
            assert torch.equal(fit.gain_stderr, expected.gain_stderr)


@pytest.mark.parametrize(
    ("options", "refits"),
    [({}, 3 + 3), ({"estimator": "recursive"}, 25), ({"samples": 17_000}, 3 + 3 + 3 + 5)],
)
def test_late_small_batches_share_refits(plant, options, refits):
    loop = make_loop(plant(m=1, n=1), 25, **options)
    loop.run()
    assert loop.agent.estimator.accepted + loop.agent.estimator.rejected == refits + ("samples" in options)


def test_sharing_refits_costs_no_accuracy(plant):
    p = plant(additive=0.1, radius=0.8)
    shared, eager = (finished(make_loop(p, 60, samples=200, eager=eager)) for eager in (10, 60))
    assert ((shared.policy.gain - eager.policy.gain).abs() < 0.5 * eager.gain_stderr).all()
    assert shared.estimated_suboptimality == pytest.approx(eager.estimated_suboptimality, rel=0.25)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("samples", 10**8, "too large; choose at most 50,000,000"),
        ("samples", 10**7, "cannot fit in .* 1 GB of memory; choose at most 1000000 "),
        ("samples", 1200.5, "whole number"),
        ("iterations", 10**10, "too large; choose at most 1,000,000,000"),
    ],
)
def test_an_impossible_size_is_refused_in_one_line_before_any_step(plant, monkeypatch, name, size, message):
    monkeypatch.setattr("tsallis_torch.learning.linear.agent.memory_limit", lambda: 1e9)
    monkeypatch.setattr(Rollouts, "collect", lambda *_: pytest.fail("It began to gather."))
    p = plant()
    with pytest.raises(ValueError, match=rf"^{name}={size} .*{message}.*\Z"):
        learn_policy(p.system, p.Q, p.R, gamma=p.gamma, **{name: size})


@pytest.mark.parametrize("noise", ["any", "additive"])
def test_a_listener_hears_of_a_fit_and_of_no_other(plant, noise):
    p, heard = plant(noise=0, additive=0.1), []
    with progress.listening(heard.append):
        p.fit(p.data(10_000), noise=noise)
    assert {"summing 0%", "solving the Riccati equation", "checking the assumptions"} <= set(heard)
    heard.clear()
    p.fit(p.data(100), noise=noise)
    assert not heard


class Threads(Workers):
    """Workers that meet at a barrier, in place of a process group."""

    barrier, board = threading.Barrier(2, timeout=60), [None, None]

    def gather(self, item):
        self.board[self.rank] = item
        self.barrier.wait()
        items = list(self.board)
        self.barrier.wait()
        return items

    def sum(self, *tensors):
        return tuple(first + second for first, second in zip(*self.gather(tensors), strict=True))


def on_two_workers(work):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, (Threads(0, 2), Threads(1, 2))))


def test_two_workers_fit_a_log_under_additive_noise_as_one_does(plant):
    p = plant(noise=0, additive=0.2)
    data = p.data(1001)

    def work(workers):
        log = Log(*data)
        agent = LinearAgent(log, p.Q, p.R, gamma=p.gamma, exploration=Exploration(), noise="additive")
        Loop(agent, log, workers=workers).advance()
        return agent.result()

    alone = p.fit(data, noise="additive")
    for fit in on_two_workers(work):
        torch.testing.assert_close(fit.policy.gain, alone.policy.gain)
        torch.testing.assert_close(fit.gain_stderr, alone.gain_stderr)


@pytest.mark.parametrize("noise", ["any", "additive"])
def test_two_workers_resume_between_refits(plant, noise):
    p = plant(noise=0, additive=0.1, radius=0.8)

    def work(workers):
        whole, part, rest = (make_loop(p, count, samples=61, noise=noise) for count in (13, 7, 13))
        for loop in (whole, part, rest):
            loop.workers = workers
            if loop is rest:
                rest.load_state_dict(part.state_dict())
            loop.run()
        return whole.agent.result(), rest.agent.result()

    first, *others = itertools.chain(*on_two_workers(work))
    assert first.samples == 13 * 61
    assert all(torch.equal(fit.policy.gain, first.policy.gain) for fit in others)
