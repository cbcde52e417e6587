# The shipped pm-m200b weights: torchfof train pm-m200b data.root=FOLDER_OF_THE_REFERENCE_RUNS
version: 3
output: runs/pm-m200b
definition: m200b
model:
  width: 12
  levels: 2
  convolutions: 1
  step_kernel: 2
  batch_norm: false
  inputs: [meshes, kernels, lattice]
  radii: [1.2, 0.7]
  density_cut: 4
  hidden: 48
  pruned: true
halos: {b: 0.25, masses: probabilities}
data:
  train:
    - simulate: &twin {initial_conditions: initial_conditions.hdf5, steps: 10, mesh_factor: 2}
      twin: twins/train/*/snapshot_*.hdf5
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
    - {simulate: *twin, twin: twins/validation/*/snapshot_*.hdf5}
    - simulate: {<<: *medium, noise: validation/medium_203/noise.npy}
      twin: validation/medium_203/snapshot_001.hdf5
  crop: 20
  margin: 1
training:
  epochs: 8
  crops_per_epoch: 2000
  batch_size: 2
  learning_rate: 0.006
  weight_decay: 0.02
  schedule: cosine
