# The shipped m200b weights: torchfof train m200b data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 1
output: runs/m200b
definition: m200b
model:
  width: 8
  levels: 3
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [displacement, velocity, surroundings]
data:
  train: [train/*/snapshot_*.hdf5]
  validation: [validation/*/snapshot_*.hdf5]
  crop: 24
  margin: 2
training:
  epochs: 16
  crops_per_epoch: 1500
  batch_size: 3
  learning_rate: 0.004
  schedule: cosine
