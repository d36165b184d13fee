# L-BFGS in two processes, each of which fits half of the entries. For several machines, and for entries in
# memory-mapped files, see docs/distributed.md.
#   torchcp fit --config lightning_configs/ddp.yaml
model:
  model:
    class_path: torchcp.CP
    init_args: {rank: 5}
  solver: lbfgs
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: random
    arguments: {shape: [100, 80, 60], rank: 5, missing: 0.9, noise: 0.1}
    validation: 0.1
    test: 0.1
trainer:
  accelerator: cpu
  strategy: ddp
  devices: 2
  num_nodes: 1
  max_epochs: 1000
  log_every_n_steps: 1
