# The shipped mvir weights: torchfof train mvir data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 2
output: runs/mvir
definition: mvir
model:
  width: 8
  levels: 2
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [surroundings, spheres]
  hidden: 40
  pruned: true
data:
  train:
    - train/*/snapshot_*.hdf5
    - {snapshot: "history/snapshot_00[0246].hdf5", labels: so}
  validation: [validation/*/snapshot_*.hdf5]
  crop: 24
  margin: 2
training:
  epochs: 10
  crops_per_epoch: 1500
  batch_size: 3
  learning_rate: 0.006
  schedule: cosine
