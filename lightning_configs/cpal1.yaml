# CPAL1: the smoothed L1 loss by majorisation-minimisation, on data with a fifth of its entries far off.
# The held-out entries have such outliers too, so val_rmse stays high however good the fit.
#   torchcp fit --config lightning_configs/cpal1.yaml
model:
  model:
    class_path: torchcp.CPAL1
    init_args: {rank: 3}
  solver: mm
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: outlier
    arguments: {shape: [30, 30, 30], rank: 3, share: 0.2, size: 2.0, missing: 0.5}
    validation: 0.1
    test: 0.1
trainer:
  accelerator: cpu
  max_epochs: 1000
  log_every_n_steps: 1
