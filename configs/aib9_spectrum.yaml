# The four slowest modes of AIB9, with default settings.
#   isi fit --config aib9_spectrum.yaml --data.folder DIR
model:
  problem: isi_lightning.Spectrum
  k: 5
data:
  class_path: isi_lightning.datamodules.AIB9DataModule
  init_args:
    lag: 100ps
    # Where the helices lie in the force field of `isi simulate aib9`.
    centre: [58, 38]
    radius: 35
