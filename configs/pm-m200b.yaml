# The shipped pm-m200b weights: torchfof train pm-m200b data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 2
output: runs/pm-m200b
definition: m200b
model:
  width: 16
  levels: 3
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [strain, surroundings, spheres]
  hidden: 48
  group_b: 0.38
halos: {b: 0.22, masses: probabilities}
data:
  train:
    - simulate: &medium
        noise: train/medium_201/noise.npy
        box_size: 67
        steps: 10
        mesh_factor: 2
        universe: {sigma8: 0.823, omega_matter: 0.31865, omega_baryon: 0.04999, h: 0.67, n_s: 0.96}
      twin: train/medium_201/snapshot_001.hdf5
    - simulate: {<<: *medium, noise: train/medium_202/noise.npy}
      twin: train/medium_202/snapshot_001.hdf5
    - simulate: {<<: *medium, noise: train/coarse_301/noise.npy, box_size: 134}
      twin: train/coarse_301/snapshot_001.hdf5
    - simulate: {<<: *medium, noise: train/coarse_302/noise.npy, box_size: 134}
      twin: train/coarse_302/snapshot_001.hdf5
  validation:
    - simulate: {<<: *medium, noise: validation/medium_203/noise.npy}
      twin: validation/medium_203/snapshot_001.hdf5
  crop: 28
  margin: 2
training:
  epochs: 6
  crops_per_epoch: 1000
  batch_size: 2
  learning_rate: 0.003
  weight_decay: 0.15
  schedule: cosine
