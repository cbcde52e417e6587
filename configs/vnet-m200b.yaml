# The shipped vnet-m200b weights: torchfof train vnet-m200b data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 3
output: runs/vnet-m200b
definition: m200b
model:
  width: 8
  levels: 2
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [meshes, kernels]
  radii: [1.0, 0.65, 0.45]
  density_cut: 22
  hidden: 48
  pruned: true
data:
  train: [train/*/snapshot_*.hdf5, twins/train/*/snapshot_*.hdf5]
  validation: [validation/*/snapshot_*.hdf5, twins/validation/*/snapshot_002.hdf5]
  crop: 16
  margin: 1
training:
  epochs: 8
  crops_per_epoch: 6000
  batch_size: 4
  learning_rate: 0.006
  weight_decay: 0.01
  host_weight: 0.1
  schedule: cosine
