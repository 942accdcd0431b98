import torch

from tsallis_torch.identification.soap import Soap


def test_it_solves_a_badly_conditioned_regression_past_gradients_of_nan_and_zero():
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(6, 6, generator=generator)).Q
    inputs = torch.randn(50, 6, generator=generator) * torch.logspace(0, -2, 6) @ rotation
    planted = torch.randn(1, 6, 2, generator=generator)
    weight = torch.zeros(1, 6, 2, requires_grad=True)
    optimiser = Soap([weight], rate=0.1, steps=300)
    for step in range(300):
        factor = {0: 0.0, 1: torch.nan, 50: torch.inf}.get(step, 1.0)
        optimiser.step(factor * (inputs @ (weight - planted)).square().mean().log())
    torch.testing.assert_close(weight.detach(), planted, atol=0.02, rtol=0)
