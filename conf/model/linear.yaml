# @package _global_
# A linear policy, from a quadratic Q-function.
model: linear
