# Needs no data: simulates small boxes, labels them with find_halos_so, and trains on them.
version: 1
output: runs/quick
model:
  width: 8
  levels: 2
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [displacement, velocity, surroundings]
data:
  train:
    - simulate: {particles: 32, box_size: 33.5, seeds: [1, 2, 3, 4, 5, 6]}
  validation:
    - simulate: {particles: 32, box_size: 33.5, seeds: [7]}
  crop: 16
training:
  epochs: 6
  crops_per_epoch: 600
  batch_size: 4
  learning_rate: 0.005
  schedule: cosine
