# CP-WOPT as in its paper: least squares over the known entries, by nonlinear conjugate gradients from the
# n-mode singular vectors. Leave out solver, init and ridge for the package's own choices.
#   torchcp fit --config lightning_configs/cp_wopt.yaml
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 5}
  solver: ncg
  init: nvecs
  ridge: 0
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: random
    arguments: {shape: [50, 40, 30], rank: 5, missing: 0.7, noise: 0.1}
    validation: 0.1
    test: 0.1
trainer:
  accelerator: cpu
  max_epochs: 500 # an epoch is one iteration, and training stops at convergence
  log_every_n_steps: 1
