# @package _global_
# For problem=gym: an MPC on networks that learn the dynamics and the rewards. See docs/nonlinear.md.
model: neural
iterations: 20
samples: 100
