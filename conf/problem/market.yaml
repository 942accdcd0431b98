# @package _global_
# Wealth under returns resampled from a file of prices or returns.
problem:
  _target_: tsallis_torch.training.problems.market
  data: ${data}
  R: null # a number, a diagonal or a matrix; null is 0.001
  read: {} # arguments of read_market, as in +problem.read.unit=percent
gamma: null # null is 0.98 a month, at the file's frequency
