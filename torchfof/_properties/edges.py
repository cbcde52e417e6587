"""Where the mean density around a center falls to a threshold."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._finders.profiles import Profiles, profiles_of, segment_first_true
from torchfof._finders.spheres import Threshold
from torchfof._ops.ragged import RaggedLists
from torchfof._ops.soft import points_within

FEWEST = 7
"""Nothing is measured on fewer particles. SUBFIND looks for Vmax from the seventh, too."""
MAX_MASS_RATIO = 30.0
"""A sphere with more than this times the mass of its halo's members is some larger halo's."""
# Most spheres end within this many radii of one that their members would fill.
FIRST_REACH = 1.3


def edges_of(
    profiles: Profiles, reach: Tensor | float, densities: Sequence[float]
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Counting outwards from particle FEWEST, the first sphere that is down to each density.

    Each list holds all its particles out to `reach`. For each density, this gives the place of the
    sphere's last particle, whether the search ended within reach, and whether it found a sphere.
    """
    lists, volume = profiles.lists, 4 / 3 * math.pi
    following = profiles.distance.roll(-1)
    following[lists.offsets[1:] - 1] = reach
    lowest = profiles.enclosed / (volume * following**3)
    lowest = torch.where(profiles.beyond(FEWEST - 1), lowest, math.inf)
    edges = []
    for density in densities:
        last, ended = segment_first_true(lowest < density, lists)
        dense = profiles.enclosed[last] > density * volume * profiles.distance[last] ** 3
        edges.append((last, ended, ended & dense))
    return edges


def overdensity_masses(
    particles: Particles, centers: Tensor, own_mass: Tensor, thresholds: Sequence[Threshold]
) -> Tensor:
    """[H, T]: the mass of all particles in each threshold's sphere around each center, or NaN.

    `own_mass` is that of the members. Only the particles may carry derivatives.
    """
    assert particles.masses is not None
    plain, widest = particles.detach(), min(thresholds, key=lambda one: one.density)
    densities = [float(threshold.density) for threshold in thresholds]
    spacing = float(widest.spacing)
    masses = own_mass.new_full((len(centers), len(thresholds)), math.nan)
    rows = torch.arange(len(centers), device=centers.device)
    for factor in (FIRST_REACH, 1.001 * MAX_MASS_RATIO ** (1 / 3)):
        if not len(rows):
            break
        reach = factor * widest.radius(own_mass[rows])
        near = points_within(plain.positions, centers[rows], reach, plain.box, spacing)
        # A center that the user gave may have nothing around it.
        filled = near.sizes > 0
        if not len(near.members):
            continue
        empty, rows, reach = rows[~filled], rows[filled], reach[filled]
        near = RaggedLists(near.members, torch.cat([near.offsets[:1], near.offsets[1:][filled]]))
        profiles = profiles_of(plain, near, centers[rows])
        most = MAX_MASS_RATIO * own_mass[rows]
        columns, open_ended = [], torch.zeros_like(rows, dtype=torch.bool)
        for last, ended, found in edges_of(profiles, reach, densities):
            mass = profiles.mass_up_to(last, particles.masses)
            columns.append(torch.where(found & (mass <= most), mass, math.nan))
            open_ended |= ~ended & (mass <= most)
        masses = masses.index_copy(0, rows, torch.stack(columns, 1))
        rows = torch.cat([rows[open_ended], empty])
    return masses
