# The shipped m200b weights: torchfof train m200b data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 2
output: runs/m200b
definition: m200b
model:
  width: 8
  levels: 2
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [spheres]
  hidden: 24
  pruned: true
data:
  train:
    - train/*/snapshot_*.hdf5
    - {snapshot: "history/snapshot_00[0246].hdf5", labels: so}
  validation: [validation/*/snapshot_*.hdf5]
  crop: 24
  margin: 2
training:
  epochs: 4
  crops_per_epoch: 1500
  batch_size: 3
  learning_rate: 0.008
  schedule: cosine
