# @package _global_
# A plant's log of inputs and outputs over time. The run fits a controller: see docs/controller.md.
problem:
  _target_: tsallis_torch.training.series.run_series
  data: ${data}
  inputs: null # the columns that can be set, by name or by position from 1
  outputs: null # the columns to control
  disturbances: null # measured columns that move the plant and cannot be set
  time: auto # the time column, auto or none
  period: null # the time between rows to resample to, such as 0.5 or 100ms
  Q: 1.0 # the cost of the outputs: a number, a diagonal or a matrix
  R: 1.0 # the cost of the actions, or auto, which is usually better
  setpoint: null # null is the outputs' mean in the log
  limits: null # [low, high] for the actions, each a number or a list
  rate_limits: null # the most that an action may change in a step: a number or a list
  settling: null # with R=auto, the steps that a change of setpoint should take; null is the fewest
  integral: true # remove steady error
  order: auto # the model's number of states
  output_limits: null # with model=neural, [low, high] for the outputs, like limits
  updates: null # with model=neural, how long to train; null is 300
  read: {} # how to read a table, as in +problem.read.decimal=comma
gamma: 0.99
