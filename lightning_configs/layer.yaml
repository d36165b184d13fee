# A CompletionLayer that fills the gaps in a station's day of hourly counts. It is saved for use in a network.
#   torchcp fit --config lightning_configs/layer.yaml --output layer.safetensors
model:
  model:
    class_path: torchcp.CompletionLayer
    init_args: {ordered: [0], rank: 4, width: 32} # the shape of a sample comes from the data
data:
  class_path: torchcp.lightning.SampleDataModule
  init_args:
    train: ../examples/bikes.csv
    samples: [station, day] # which leaves the 24 hours as one sample
    validation: 0.15
    batch_size: 16
trainer:
  accelerator: cpu
  max_epochs: 100
  check_val_every_n_epoch: 10
  log_every_n_steps: 3
seed_everything: 0 # a layer draws its weights, and the values that it hides, from PyTorch's generator
