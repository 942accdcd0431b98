# @package _global_
# For problem=gym: a neural policy, trained on a learned model of the environment.
model: actor
iterations: 20
samples: 1000
gamma: 0.995
actor:
  hidden: [128, 128] # the widths of the policy's layers
  value_hidden: [128, 128, 128] # of the critic's
  model_hidden: [128, 128, 128] # of the model's
  reward: null # a known reward in torch, as MODULE.FUNCTION, which takes x, u and x_next
