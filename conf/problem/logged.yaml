# @package _global_
# A fixed set of transitions, from an .npz file or a table.
problem:
  _target_: tsallis_torch.training.problems.logged
  data: ${data}
  Q: null # a number, a diagonal or a matrix; null is the file's, or else 1
  R: null
  read: {} # how to read a table, as in +problem.read.decimal=comma
