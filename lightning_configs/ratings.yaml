# Ratings with the time of day as context, from a table. The biases also serve users who were never seen.
# The two tables are generated, not real. A path counts from this file's folder.
#   torchcp fit --config lightning_configs/ratings.yaml --output ratings.safetensors
#   torchcp predict --config lightning_configs/ratings.yaml --ckpt_path CHECKPOINT --output predictions.csv
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 2, bias: true}
data:
  class_path: torchcp.lightning.FileDataModule
  init_args:
    train: ratings.csv
    modes: [user, film, time]
    value: rating
    validation: 0.1
    test: 0.1
    predict: queries.csv
trainer:
  accelerator: cpu
  max_epochs: 1000
  log_every_n_steps: 1
