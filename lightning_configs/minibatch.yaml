# Adam on mini-batches from a random start, until the validation error stops falling.
#   torchcp fit --config lightning_configs/minibatch.yaml
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 4}
  solver: adam
  learning_rate: 0.05
  init: random # with this and a given ridge, nothing sorts the entries
  ridge: 0
  scheduler:
    class_path: torch.optim.lr_scheduler.ExponentialLR
    init_args: {gamma: 0.9}
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: random
    arguments: {shape: [100, 80, 60], rank: 3, missing: 0.9, noise: 0.1}
    validation: 0.1
    test: 0.1
    batch_size: 1024
trainer:
  accelerator: cpu
  max_epochs: 30
  log_every_n_steps: 10
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 3}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, save_last: true}
