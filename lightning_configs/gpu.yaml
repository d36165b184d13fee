# L-BFGS on one CUDA device, on two million entries. This path has not yet run on a GPU: see docs/gpu.md.
#   torchcp fit --config lightning_configs/gpu.yaml
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 5}
  solver: lbfgs
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: random
    arguments: {shape: [1000, 1000, 200], rank: 5, missing: 0.99, noise: 0.1}
    validation: 0.05
    test: 0.05
trainer:
  accelerator: cuda
  devices: 1
  precision: 32-true # a line search refuses mixed precision
  max_epochs: 500
  log_every_n_steps: 1
