# The recipe of Maiti et al. 2026: 8.4 million parameters, whole boxes, and no augmentation. It
# wants a GPU and hundreds of boxes. Set data.crop to their side, and crops_per_epoch to their number.
# The paper states neither its batch size nor its patience.
version: 1
output: runs/paper
definition: m200b
model:
  width: 64
  levels: 3
  convolutions: 2
  step_kernel: 3
  batch_norm: true
  inputs: [displacement, velocity]
data:
  train: [train/*/snapshot_001.hdf5]
  validation: [validation/*/snapshot_001.hdf5]
  crop: 64
  augment: false
training:
  epochs: 120
  crops_per_epoch: 350
  batch_size: 2
  learning_rate: 0.001
  schedule: constant
  patience: 20
