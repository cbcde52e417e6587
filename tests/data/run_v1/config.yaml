version: 1
output: run_v1
definition: m200b
seed: 0
start_from: null
model:
  width: 2
  levels: 2
  convolutions: 1
  step_kernel: 3
  batch_norm: true
  inputs:
  - displacement
  - velocity
  - surroundings
  radii:
  - 0.6
  - 1.2
  - 2.4
  uphill_radius: 0.45
  hidden: 4
data:
  root: .
  train:
  - snapshot: null
    simulate:
      seeds:
      - 1
      particles: 8
      box_size: 6.0
      steps: 6
      mesh_factor: 3
    labels: null
  validation:
  - snapshot: null
    simulate:
      seeds:
      - 2
      particles: 8
      box_size: 6.0
      steps: 6
      mesh_factor: 3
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
  schedule: constant
  patience: 20
  precision: 32-true
  accelerator: cpu
  devices: 1
  nodes: 1
