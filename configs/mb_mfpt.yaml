# The Müller–Brown mean first passage time to B, with default settings.
model:
  problem: isi_lightning.MFPT
data:
  class_path: isi_lightning.datamodules.MullerBrownDataModule
  init_args:
    beta: 2
    steps: 1000
    stop: [B]
