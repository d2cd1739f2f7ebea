# The Müller–Brown committor, with default settings.
model:
  problem: isi_lightning.Committor
data:
  class_path: isi_lightning.datamodules.MullerBrownDataModule
  init_args:
    beta: 2
    steps: 100
    stop: [A, B]
