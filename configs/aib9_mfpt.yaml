# The mean first passage time between AIB9's two helices, with default settings.
#   isi fit --config aib9_mfpt.yaml --data.folder DIR
model:
  problem: isi_lightning.MFPT
data:
  class_path: isi_lightning.datamodules.AIB9DataModule
  init_args:
    lag: 100ps
    # Where the helices lie in the force field of `isi simulate aib9`.
    centre: [58, 38]
    radius: 35
