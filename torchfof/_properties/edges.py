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

MIN_PARTICLES = 7
"""Nothing is measured on fewer particles. SUBFIND looks for Vmax from the seventh, too."""
MAX_MASS_RATIO = 30.0
"""A sphere with more than this times the mass of its halo's members is some larger halo's."""
# The first search goes this many times as far as the sphere that the members alone would fill.
FIRST_REACH = 1.3


def overdensity_edges(
    profiles: Profiles, reach: Tensor | float, densities: Sequence[float]
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Finds the innermost sphere of MIN_PARTICLES or more that falls to each density.

    Each list holds all its particles out to `reach`. For each density, this gives the index of the
    sphere's last particle, whether the search ended within reach, and whether it found a sphere.
    """
    lists, unit_volume = profiles.lists, 4 / 3 * math.pi
    next_distance = profiles.distance.roll(-1)
    next_distance[lists.offsets[1:] - 1] = reach
    lowest_density = profiles.enclosed / (unit_volume * next_distance**3)
    lowest_density = torch.where(profiles.beyond(MIN_PARTICLES - 1), lowest_density, math.inf)
    edges = []
    for density in densities:
        last, ended = segment_first_true(lowest_density < density, lists)
        dense = profiles.enclosed[last] > density * unit_volume * profiles.distance[last] ** 3
        edges.append((last, ended, ended & dense))
    return edges


def overdensity_masses(
    particles: Particles, centers: Tensor, own_mass: Tensor, thresholds: Sequence[Threshold]
) -> Tensor:
    """[H, T]: the mass of all particles in each threshold's sphere around each center, or NaN.

    `own_mass` is that of the members. Only the particles may carry derivatives.
    """
    assert particles.masses is not None
    detached, widest = particles.detach(), min(thresholds, key=lambda one: one.density)
    densities = [float(threshold.density) for threshold in thresholds]
    spacing = float(widest.spacing)
    masses = own_mass.new_full((len(centers), len(thresholds)), math.nan)
    pending = torch.arange(len(centers), device=centers.device)
    for factor in (FIRST_REACH, 1.001 * MAX_MASS_RATIO ** (1 / 3)):
        if not len(pending):
            break
        reach = factor * widest.radius(own_mass[pending])
        near = points_within(detached.positions, centers[pending], reach, detached.box, spacing)
        # A center that the user gave may have nothing around it.
        filled = near.sizes > 0
        if not len(near.members):
            continue
        empty, pending, reach = pending[~filled], pending[filled], reach[filled]
        near = RaggedLists(near.members, torch.cat([near.offsets[:1], near.offsets[1:][filled]]))
        profiles = profiles_of(detached, near, centers[pending])
        max_mass = MAX_MASS_RATIO * own_mass[pending]
        columns, open_ended = [], torch.zeros_like(pending, dtype=torch.bool)
        for last, ended, found in overdensity_edges(profiles, reach, densities):
            mass = profiles.mass_up_to(last, particles.masses)
            columns.append(torch.where(found & (mass <= max_mass), mass, math.nan))
            open_ended |= ~ended & (mass <= max_mass)
        masses = masses.index_copy(0, pending, torch.stack(columns, 1))
        pending = torch.cat([pending[open_ended], empty])
    return masses
