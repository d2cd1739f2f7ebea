# python examples/discounted_cost.py
# PYTHONPATH=examples isi fit --config examples/discounted_cost.yaml
model:
  problem:
    class_path: discounted_cost.DiscountedCost
    init_args: {discount: 0.5}
  network:
    class_path: discounted_cost.ResidualNetwork
    init_args: {width: 32, blocks: 2}
data:
  class_path: isi_lightning.datamodules.TrajectoryDataModule
  init_args: {files: ou.npy, dt: 0.05, lag: 6}
