"""Measure how much the learner gets from each sample, and how honest it is about it. About five minutes."""

import math
import statistics
import tempfile
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import torch
from linearmodels.datasets import french

from examples.french_industries import INDUSTRIES
from study.bound import cramer_rao, draw
from tsallis_torch import LinearSystem, fit_policy
from tsallis_torch.training.problems import portfolio
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.linear import Scorer
from tsallis_torch.training.settings import compose_config, read_settings


def random_system(generator, m, n, noise, additive=0.0):
    """Return a system whose A has radius 1, and whose noise has `noise` times the root mean square of z."""
    A, B, N = (torch.randn(shape, generator=generator).double() for shape in ((m, m), (m, n), (3, m, m + n)))
    A /= torch.linalg.eigvals(A).abs().max()
    return LinearSystem(A, B / m**0.5, noise * N / (3 * (m + n)) ** 0.5, additive**2 * torch.eye(m).double())


def fit_and_score(scorer, x, u, generator, estimator="weighted_iv"):
    """Return a fit's suboptimality, and the share of its 95% intervals that cover the optimal gain."""
    x_next = scorer.system.step(x, u, generator)
    fit = fit_policy(x, u, x_next, scorer.Q, scorer.R, gamma=scorer.gamma, estimator=estimator)
    K = fit.policy.gain.detach()
    return scorer.suboptimality(K), float(
        ((K - scorer.optimum.K).abs() < 1.96 * fit.gain_stderr).double().mean()
    )


def paper_market(design, estimator, seeds=600, samples=30_000):
    market = portfolio()
    scorer = Scorer(market.system, market.Q, market.R, 0.9)
    generators = (torch.Generator().manual_seed(seed) for seed in range(seeds))
    runs = [fit_and_score(scorer, *draw(design, samples, g), g, estimator) for g in generators]
    scores, covered = torch.tensor(runs).T
    mean, error = samples * scores.mean(), samples * scores.std() / seeds**0.5
    bounds = cramer_rao(design, state_free=True), cramer_rao(design, state_free=False)
    return (
        f"paper market, {design}, `{estimator}`: samples x mean suboptimality, {seeds} seeds",
        f"{mean:.0f} ± {error:.0f}, or {mean / bounds[0]:.2f} times the bound of {bounds[0]:.0f} "
        f"({bounds[1]:.0f} for any noise); intervals cover {covered.mean():.1%}",
    )


def on_random_systems(m, n, samples, seeds, estimator="weighted_iv", **noise):
    runs = []
    for seed in range(seeds):
        generator = torch.Generator().manual_seed(seed)
        system = random_system(generator, m, n, **noise)
        scorer = Scorer(system, torch.eye(m).double(), torch.eye(n).double(), 0.9)
        x, u = torch.randn(samples, m + n, generator=generator).double().split([m, n], 1)
        runs.append(fit_and_score(scorer, x, u, generator, estimator))
    scores, covered = torch.tensor(runs).T
    return float(scores.median()), float(covered.mean())


def against_iv(noise):
    (ours, covered), (plain, _) = (
        on_random_systems(10, 4, 24_000, 30, e, noise=noise) for e in ("weighted_iv", "iv")
    )
    return (
        f"30 random systems, m = 10, n = 4, noise {noise}, 24,000 samples: median suboptimality",
        f"{ours:.1e}, {plain / ours:.1f} times below `iv`; intervals cover {covered:.1%}",
    )


def additive_noise():
    runs = {
        samples: on_random_systems(4, 2, samples, 60, noise=0.2, additive=0.5)
        for samples in (3000, 30_000, 300_000)
    }
    return (
        "60 random systems, m = 4, n = 2, with additive noise: samples x median suboptimality",
        "; ".join(f"{n * score:.1f} at {n:,} (cover {covered:.1%})" for n, (score, covered) in runs.items()),
    )


def trained(overrides, seeds):
    """Return the final suboptimality of each seed of a training config."""
    settings, scores = read_settings(compose_config(*overrides)), []
    for seed in range(seeds):
        experiment = build_experiment(replace(settings, seed=seed))
        experiment.run()
        scores.append(experiment.scorer.suboptimality(experiment.estimator.estimate.gain))
    return scores


def safety(entropy, mode):
    short = trained([f"entropy={entropy}", f"mode={mode}", "iterations=100"], 100)
    return (
        f"`entropy={entropy} mode={mode}`: 100 seeds at 100 iterations; the default run",
        f"{short.count(math.inf)} of infinite cost, worst {max(short):.1e}; "
        f"{trained([f'entropy={entropy}', f'mode={mode}'], 1)[0]:.1e}",
    )


def industries():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "french.csv")
        french.load()[["dates", *INDUSTRIES, "RF"]].to_csv(path, index=False)
        scores = trained(["problem=market", f"data={path}"], 10)
    return (
        "French's 12 industries, the default run: 10 seeds",
        f"median {statistics.median(scores):.1e}, worst {max(scores):.1e}",
    )


def measure(job):
    torch.set_num_threads(1)
    with torch.inference_mode():
        return job[0](*job[1:])


def main():
    jobs = [
        (paper_market, design, estimator)
        for design in ("on-policy", "balls")
        for estimator in ("weighted_iv", "iv")
    ]
    jobs += [(against_iv, 0.2), (against_iv, 0.4), (additive_noise,), (industries,)]
    jobs += [
        (safety, entropy, mode)
        for entropy in ("tsallis", "shannon", "none")
        for mode in ("online", "offline")
    ]
    print("| measure | result |\n|---|---|")
    with get_context("spawn").Pool() as pool:
        for what, result in pool.imap(measure, jobs):
            print(f"| {what} | {result} |", flush=True)


if __name__ == "__main__":
    main()
