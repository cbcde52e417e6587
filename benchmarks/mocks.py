"""Haloes with known answers, after Knebe et al. 2011: NFW spheres at rest, one inside another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof import Cosmology, Snapshot
from torchfof._data.cosmology import CRITICAL_DENSITY
from torchfof._finders.spheres import GRAVITY

BOX_SIZE = 20.0
OMEGA_MATTER = 0.3
Vector = tuple[float, float, float]
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class MockHalo:
    """It ends at R200c, and no particle is faster than 0.8 of its escape speed."""

    count: int
    concentration: float
    offset: Vector = (0.0, 0.0, 0.0)
    """From the middle of the box, in Mpc/h."""
    velocity: Vector = (0.0, 0.0, 0.0)
    axes: Vector = (1.0, 1.0, 1.0)
    """The ratios to which it is stretched along x, y and z, at the same volume."""
    rotating: float = 0.0
    """The share of the particles that are made to go round the z axis in the positive sense."""
    particle_mass: float = 1e9

    @property
    def mass(self) -> float:
        return self.count * self.particle_mass

    @property
    def radius(self) -> float:
        return float((self.mass / (4 / 3 * math.pi * 200 * CRITICAL_DENSITY)) ** (1 / 3))

    @property
    def vmax(self) -> float:
        """Of the smooth sphere."""
        r, enclosed = self._profile()
        return math.sqrt(GRAVITY * (enclosed / r).max())

    def _profile(self) -> tuple[Floats, Floats]:
        x = self.concentration * np.geomspace(1e-4, 1, 2000)
        enclosed = np.log1p(x) - x / (1 + x)
        return x * self.radius / self.concentration, enclosed * self.mass / enclosed[-1]

    def draw(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Positions and physical velocities about its center, by the isotropic Jeans equation."""
        r, enclosed = self._profile()
        pull = GRAVITY * enclosed / r**2 * np.gradient(r)
        density = np.gradient(enclosed, r) / r**2
        variance = np.cumsum((density * pull)[::-1])[::-1] / density
        depth = np.cumsum(pull[::-1])[::-1] + GRAVITY * self.mass / self.radius

        distance = np.interp(random.uniform(0, self.mass, self.count), enclosed, r)
        x = random.normal(size=(self.count, 3))
        x *= (distance / np.linalg.norm(x, axis=1))[:, None]
        spread = np.sqrt(np.interp(distance, r, variance))
        fastest = 0.8 * np.sqrt(2 * np.interp(distance, r, depth))
        v, again = np.empty_like(x), np.arange(self.count)
        while len(again):
            v[again] = random.normal(size=(len(again), 3)) * spread[again, None]
            again = again[np.linalg.norm(v[again], axis=1) > fastest[again]]
        x *= np.divide(self.axes, math.prod(self.axes) ** (1 / 3))
        turned = (random.random(self.count) < self.rotating) & (np.cross(x, v)[:, 2] < 0)
        v[turned] *= -1
        return x, v


def mock_snapshot(halos: Sequence[MockHalo], seed: int = 0) -> Snapshot:
    """At z = 0, with the particles of one halo after another."""
    random = np.random.default_rng(seed)
    positions, velocities = [], []
    for halo in halos:
        x, v = halo.draw(random)
        positions.append(x + halo.offset + BOX_SIZE / 2)
        velocities.append(v + halo.velocity - 100 * x)  # peculiar, so that it does not expand
    masses = torch.cat([torch.full((halo.count,), halo.particle_mass) for halo in halos])
    return Snapshot(
        torch.from_numpy(np.concatenate(positions)).float(),
        torch.from_numpy(np.concatenate(velocities)).float(),
        masses,
        torch.arange(len(masses)),
        BOX_SIZE,
        1.0,
        Cosmology(OMEGA_MATTER, h=0.7),
        spacing=(masses.double().mean().item() / (OMEGA_MATTER * CRITICAL_DENSITY)) ** (1 / 3),
    )


def nested(distance: float, counts: Sequence[int] = (100_000, 3000, 100)) -> list[MockHalo]:
    """A host and a subhalo that falls in from `distance` host radii. With a third count, also a
    sub-subhalo at half the subhalo's radius."""
    host = MockHalo(counts[0], 5)
    x = distance * host.radius
    halos = [host, MockHalo(counts[1], 12, (x, 0, 0), (-1.4 * host.vmax, 0, 0))]
    if len(counts) > 2:
        offset = (x + halos[1].radius / 2, 0, 0)
        halos.append(MockHalo(counts[2], 17, offset, (-1.4 * host.vmax - halos[1].vmax, 0, 0)))
    return halos
