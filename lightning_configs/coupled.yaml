# Ratings coupled with a table of the films' traits, which also predicts films that nobody has rated.
# Modes of one name share a factor. The two tables are generated, not real.
#   torchcp fit --config lightning_configs/coupled.yaml --output coupled.safetensors
model:
  model:
    class_path: torchcp.CoupledCP
    init_args: {rank: 3}
  loss:
    films: {class_path: torchcp.losses.HuberLoss}
data:
  class_path: torchcp.lightning.FileDataModule
  init_args:
    train: ratings.csv
    coupled:
      films: {path: films.csv, table: wide, modes: [film]}
    validation: 0.1
trainer:
  accelerator: cpu
  max_epochs: 1000
  log_every_n_steps: 1
