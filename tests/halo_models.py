"""Lone haloes with known properties, and a catalog of given lists."""

import math

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import torchfof
from torchfof._data.snapshot import particles_of
from torchfof._finders.measure import catalog_from_groups
from torchfof._ops.ragged import relabel_by_smallest_member

GRAVITY, CRITICAL = 4.30091e-9, 2.77536627e11
OMEGA = 0.3
TURN = Rotation.from_rotvec([0.4, -0.7, 0.5]).as_matrix()
"""Its columns are the haloes' major, middle and minor axes."""


def densities(a, omega=OMEGA):
    """Comoving, in a flat universe."""
    mean = omega * CRITICAL
    critical = mean + (1 - omega) * CRITICAL * a**3
    x = mean / critical - 1
    virial = (18 * math.pi**2 + 82 * x - 39 * x * x) * critical
    return {"200b": 200 * mean, "vir": virial, "200c": 200 * critical, "500c": 500 * critical}


def nfw_mass(x):
    return np.log1p(x) - x / (1 + x)


def nfw_points(count, concentration, reach=1.0, ratios=(1, 1), seed=0):
    """`count` within a radius of 1, and more out to `reach`. The first is at the center."""
    grid = np.geomspace(1e-5, reach, 5000)
    enclosed = count * nfw_mass(concentration * grid) / nfw_mass(concentration)
    radius = np.interp(np.arange(round(enclosed[-1])), enclosed, grid, left=0)
    direction = np.random.default_rng(seed).normal(size=(len(radius), 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return (radius[:, None] * direction * [1, *ratios]) @ TURN.T


def particle_mass(count, a=1.0):
    """With which `count` of them have a virial radius of 1."""
    return 4 / 3 * math.pi * densities(a)["vir"] / count


def snapshot_of(positions, masses, velocities=None, a=1.0, device="cpu"):
    masses = np.broadcast_to(masses, len(positions))
    x, v, m = (
        None if values is None else torch.tensor(values, device=device)
        for values in (positions, velocities, masses)
    )
    return torchfof.Snapshot(x, v, m, None, None, a, torchfof.Cosmology(OMEGA))


def catalog_of(snapshot, labels=0):
    labels = torch.as_tensor(labels).to(snapshot.positions.device).expand(len(snapshot))
    return catalog_from_groups(particles_of(snapshot), relabel_by_smallest_member(labels), 1, {})


def measured(snapshot, labels=0):
    return torchfof.measure_halos(catalog_of(snapshot, labels), snapshot)
