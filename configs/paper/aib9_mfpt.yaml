# The AIB9 mean first passage time: the plain algorithm, with the hyperparameters in
# Table I of Strahan et al. (2023), arXiv:2303.12534.
#   isi fit --config paper/aib9_mfpt.yaml --data.folder DIR
model:
  problem: isi_lightning.MFPT
  k: 5
  network:
    class_path: isi_lightning.MLP
    init_args: {depth: 6, width: 150, activation: relu}
  link: isi_lightning.links.Identity  # the L² loss
  damping:
    class_path: isi_lightning.damping.InverseSqrt
    init_args: {sigma: 0}
  inner:
    steps: 1000
    batch_size: 2000
    learning_rate: 1e-3
    k_penalty: 0.1
    norm_penalty: 10
    regularisation: 0
  outer:
    iterations: 300
    refinement: 0
    memory: 1
  additions:
    coarse_start: false
    adjoint_tests: false
    restart: false
    slow_inputs: false
    tail_weights: false
    taper: false
    annealing: false
    short_lag: false
data:
  class_path: isi_lightning.datamodules.AIB9DataModule
  init_args:
    lag: 400ps
