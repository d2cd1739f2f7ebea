# The two slowest Müller–Brown modes, with default settings.
model:
  problem: isi_lightning.Spectrum
  k: 3
data:
  class_path: isi_lightning.datamodules.MullerBrownDataModule
  init_args:
    beta: 2
    steps: 300
    stop: []
