# The shipped mvir weights: torchfof train mvir data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 1
output: runs/mvir
definition: mvir
start_from: m200b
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
  epochs: 5
  crops_per_epoch: 1500
  batch_size: 3
  learning_rate: 0.0015
  schedule: cosine
