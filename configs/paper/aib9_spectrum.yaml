# The AIB9 spectrum: the plain algorithm, with the hyperparameters in
# Table I of Strahan et al. (2023), arXiv:2303.12534.
#   isi fit --config paper/aib9_spectrum.yaml --data.folder DIR
model:
  problem: isi_lightning.Spectrum
  k: 5
  network:
    class_path: isi_lightning.MLP
    init_args: {depth: 6, width: 128, activation: celu, output_activation: tanh}
  link: isi_lightning.links.Identity  # the L² loss
  damping:
    class_path: isi_lightning.damping.InverseSqrt
    init_args: {sigma: 50}
  inner:
    steps: 2000
    batch_size: 1024
    learning_rate: 1e-4
    k_penalty: 0.001
    norm_penalty: 0.01
    regularisation: 0
  outer:
    iterations: 100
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
    lag: 40ps
