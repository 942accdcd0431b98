"""Test a log against the assumption that x+ depends on x and u alone, linearly, and say what is wrong."""

from tsallis_torch.learning.linear.assumptions.diagnosis import diagnose

__all__ = ["diagnose"]
