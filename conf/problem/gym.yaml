# @package _global_
# A Gymnasium environment with continuous actions. model=linear holds its observation at 0.
problem:
  _target_: tsallis_torch.training.problems.gym
  data: ${data}
  states: null # the observations to steer to 0, from 0, as in [0,1,2]; null is all
  region: null # while gathering data, a bound on the size of each state; leaving it restarts the episode
  episodes: 10 # that score the policy, random actions and doing nothing
  video: false # save the first of those episodes as episode.gif
  repeat: 1 # the environment's steps for which each action is held
  wrappers: [] # names, as in [TimeAwareObservation], or {_target_: CLASS, ARGUMENT: VALUE}
  Q: 1.0 # a number, a diagonal or a matrix
  R: 1.0
  make: {} # arguments of gymnasium.make, as in +problem.make.reset_noise_scale=0.1
gamma: 0.99
exploration_ratio: 1.0 # more would mostly press the actions against their limits
iterations: 20
checkpoint_every: 1
