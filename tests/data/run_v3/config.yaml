version: 3
output: run_v3
definition: m200b
seed: 0
start_from: null
model:
  width: 2
  levels: 1
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs:
  - meshes
  - kernels
  - lattice
  radii:
  - 0.8
  uphill_radius: 0.45
  hidden: 4
  group_b: 0.28
  pruned: true
  density_cut: 10.0
halos:
  b: 0.17
  masses: paper
data:
  root: .
  train:
  - snapshot: null
    simulate:
      seeds:
      - 1
      noise: null
      initial_conditions: null
      particles: 8
      box_size: 6.0
      steps: 6
      mesh_factor: 3
      universe: {}
    twin: null
    labels: null
  validation:
  - snapshot: null
    simulate:
      seeds:
      - 2
      noise: null
      initial_conditions: null
      particles: 4
      box_size: 3.0
      steps: 6
      mesh_factor: 3
      universe: {}
    twin: null
    labels: null
  crop: 8
  margin: 2
  augment: true
  workers: 0
training:
  epochs: 1
  crops_per_epoch: 8
  batch_size: 2
  learning_rate: 0.001
  weight_decay: 0.0
  host_weight: 0.5
  schedule: constant
  patience: 20
  precision: 32-true
  accelerator: cpu
  devices: 1
  nodes: 1
