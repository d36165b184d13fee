# A Ranker on a generated log of clicks. It makes its own batches, and stops by itself.
#   torchcp fit --config lightning_configs/ranker.yaml --output ranker.safetensors
#   torchcp predict --config lightning_configs/ranker.yaml --ckpt_path CHECKPOINT --output lists.csv
model:
  model:
    class_path: torchcp.Ranker
data:
  class_path: torchcp.lightning.FileDataModule
  init_args:
    train: ../examples/clicks.csv
    modes: [user, item]
    time: time # the ranker learns from the order, and the latest clicks are held out
    validation: 0.1
    test: 0.1
trainer:
  accelerator: cpu
  max_epochs: 20
  log_every_n_steps: 1
