"""Entropy-regularised controllers for linear systems with multiplicative noise."""
