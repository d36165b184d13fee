# CGTF: a non-negative tensor coupled with a graph over each mode, by ADMM. Three slabs have no entries, and
# are predicted from their links.
#   torchcp fit --config lightning_configs/cgtf.yaml
model:
  model:
    class_path: torchcp.CGTF
    init_args: {rank: 4, graph_modes: [0, 1, 2]}
  solver: admm
data:
  class_path: torchcp.lightning.SyntheticDataModule
  init_args:
    problem: coupled
    arguments: {shape: [35, 35, 30], rank: 4, snr: 20, missing: 0.8, missing_links: 0.5, cold: 3}
    validation: 0.1
    test: 0.1
trainer:
  accelerator: cpu
  max_epochs: 1000
  log_every_n_steps: 1
