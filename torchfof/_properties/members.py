"""What a halo's own members say about it.

A search without derivatives picks particles, and the values are then computed from those. Where a
value is not defined, a harmless one stands in until the end, so that no gradient meets a NaN.
"""

import math

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._finders.profiles import Profiles, segment_argmax, segment_first_true
from torchfof._finders.spheres import Number, Threshold, on_device_of
from torchfof._ops.derivatives import carries_derivative
from torchfof._ops.ellipsoids import ellipsoids
from torchfof._ops.moments import safe_sqrt
from torchfof._ops.orbits import OrbitSums, orbit_sums
from torchfof._ops.ragged import gather
from torchfof._properties.edges import FEWEST, edges_of
from torchfof._properties.nfw import concentration_of

FEWEST_FOR_SHAPE = 10


def where_known(known: Tensor, **columns: Tensor) -> dict[str, Tensor]:
    return {
        name: torch.where(known if values.dim() == 1 else known[:, None], values, math.nan)
        for name, values in columns.items()
    }


def _length(vectors: Tensor) -> Tensor:
    return safe_sqrt(vectors.square().sum(1))


def _rotation_curve(
    profiles: Profiles, offset: Tensor, masses: Tensor, gravity: Number
) -> dict[str, Tensor]:
    lists, rows, enclosed = profiles.lists, profiles.rows, profiles.enclosed
    counts = profiles.beyond(FEWEST - 1) & (profiles.distance > 0)
    peak = segment_argmax(torch.where(counts, enclosed / profiles.distance, -1), lists, rows)
    rmax = torch.where(counts[peak], _length(offset[peak]), 1)
    vmax = safe_sqrt(gravity * profiles.mass_up_to(peak, masses) / rmax)

    half = segment_first_true(enclosed >= gather(enclosed[lists.offsets[1:] - 1] / 2, rows), lists)[
        0
    ]
    before = (half - 1).maximum(lists.offsets[:-1])
    middle = (_length(offset[before]) + _length(offset[half])) / 2
    return where_known(counts[peak], vmax=vmax, rmax=rmax, half_mass_radius=middle)


def _specific_angular_momentum(sums: OrbitSums) -> Tensor:
    """Comoving, about the center of mass."""
    mass = sums.mass[:, None]
    return (sums.turning - torch.cross(sums.place / mass, sums.momentum, 1)) / mass


def member_columns(
    particles: Particles, profiles: Profiles, centers: Tensor, virial: Threshold, a: Number
) -> dict[str, Tensor]:
    """In float64. `profiles` are those of the members, around the `centers`."""
    assert particles.masses is not None
    lists, offset, mass = profiles.lists, profiles.offset, profiles.mass
    if carries_derivative(particles.positions, centers):
        moved = (
            gather(particles.positions, lists.members).double() - centers.double()[profiles.rows]
        )
        offset = offset + (moved - moved.detach())
    if carries_derivative(particles.masses):
        mass = gather(particles.masses, lists.members).double()
    gravity, a = on_device_of(virial.gravity, mass), on_device_of(a, mass)
    columns = _rotation_curve(profiles, offset, particles.masses, gravity)

    ends = lists.offsets[1:] - 1
    last, _, found = edges_of(profiles, math.inf, [float(virial.detach().density)])[0]
    found &= profiles.distance[ends] > 0
    last = torch.where(found, last, ends)
    sphere, whole = orbit_sums(offset, mass, particles.velocities, lists, last)
    if not (whole.mass > 0).all():
        raise ValueError("the masses of a halo are all zero; leave massless particles out")
    radius = torch.where(found, virial.radius(sphere.mass).minimum(_length(offset[ends])), 1)
    concentration, fits = concentration_of(sphere.distance / (sphere.mass * radius))
    columns |= where_known(
        found & fits, concentration=concentration, scale_radius=radius / concentration
    )
    shape = ellipsoids(offset, mass, profiles.up_to(last), radius, FEWEST_FOR_SHAPE)
    columns |= where_known(found, b_to_a=shape[:, 0], c_to_a=shape[:, 1], major_axis=shape[:, 2:])

    if not whole.momentum.isfinite().all():
        raise ValueError("velocities contain NaN or infinity; remove those particles")
    columns["angular_momentum"] = a * whole.mass[:, None] * _specific_angular_momentum(whole)
    orbit = (2 * gravity * sphere.mass * radius).sqrt()
    return columns | where_known(found, spin=_length(_specific_angular_momentum(sphere)) / orbit)
