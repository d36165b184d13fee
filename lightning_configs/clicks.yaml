# From a log of clicks to a list for each user. The log is generated, not real.
#   torchcp fit --config lightning_configs/clicks.yaml
#   torchcp predict --config lightning_configs/clicks.yaml --ckpt_path CHECKPOINT --output lists.csv
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 8}
  loss:
    class_path: torchcp.losses.SoftmaxLoss
    init_args: {modes: [item]}
  top_k: 10
data:
  class_path: torchcp.lightning.FileDataModule
  init_args:
    train: ../examples/clicks.csv
    modes: [user, item]
    time: time # the latest clicks are held out
    validation: 0.1
    test: 0.1
    batch_size: 256
trainer:
  accelerator: cpu
  max_epochs: 50
  log_every_n_steps: 5
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_ndcg, mode: max, patience: 5}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_ndcg, mode: max}
