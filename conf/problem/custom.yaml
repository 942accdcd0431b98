# @package _global_
# Your own simulator: an object with Q, R and step(x, u, generator). Add arguments with +problem.NAME=VALUE.
problem:
  _target_: ???
