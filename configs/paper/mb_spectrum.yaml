# The Müller–Brown spectrum: the plain algorithm, with the hyperparameters in
# Table I of Strahan et al. (2023), arXiv:2303.12534.
model:
  problem: isi_lightning.Spectrum
  k: 3
  network:
    class_path: isi_lightning.MLP
    init_args: {depth: 6, width: 64, activation: celu}
  link: isi_lightning.links.Identity  # the L² loss
  damping:
    class_path: isi_lightning.damping.InverseSqrt
    init_args: {sigma: 2}
  inner:
    steps: 5000
    batch_size: 2000
    learning_rate: 1e-3
    k_penalty: 0.15
    norm_penalty: 0.01
    regularisation: 0
  outer:
    iterations: 10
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
  class_path: isi_lightning.datamodules.MullerBrownDataModule
  init_args:
    beta: 2
    steps: 300
    lag: 4
    stop: []
