# The committor across a long-lived intermediate, with default settings.
model:
  problem: isi_lightning.Committor
data:
  class_path: isi_lightning.datamodules.MullerBrownDataModule
  init_args:
    beta: 2
    deep: true
    steps: 1000
    stop: [A, B]
