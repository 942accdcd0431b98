# A problem's file may change these defaults, and an experiment's file those. See docs/training.md.
defaults:
  - _self_
  - problem: paper
  - model: linear
  - experiment: null

data: null # the problem's file, or its Gymnasium id

entropy: tsallis # tsallis, shannon or none
q: 0.8
tau: auto # a positive number, or auto
exploration_ratio: 8.0 # under auto: the cost of exploring over that of the mean action
exploration_radius: auto # under entropy=none: the radius of the ball, or auto
gamma: 0.9

mode: online # online or offline
estimator: weighted_iv # weighted_iv, iv, recursive or ols
noise: any # any, or additive: noise that does not grow with the state or the action, for large systems
initial_theta: null # every svec entry of the first Theta; null starts from gain 0
beta: 20.0 # the prior variance of estimator=recursive
lookahead: 20 # under model=neural: the steps of each plan

iterations: 1000
samples: 1200 # in each iteration, over all workers
horizon: 1 # steps in each trajectory
state_radius: 1.0 # trajectories start in this ball; a list gives each state its own radius
carry_on: false # continue the trajectories from one iteration to the next
seed: 0

evaluate: null # a saved policy, or its run's folder: score it, and do not train
resume: null # a run's folder, or its checkpoint
checkpoint_every: 100

trainer: # arguments of lightning.Trainer; add others with +trainer.NAME=VALUE
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  log_every_n_steps: 10
  enable_progress_bar: true

hydra:
  output_subdir: null # the run writes .hydra itself, once it holds the folder
  job:
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
