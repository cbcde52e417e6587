"""The properties of a halo that follow from its own members.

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
from torchfof._properties.edges import MIN_PARTICLES, overdensity_edges
from torchfof._properties.nfw import concentration_of

MIN_FOR_SHAPE = 10


def nan_unless(known: Tensor, **columns: Tensor) -> dict[str, Tensor]:
    """Returns the columns with NaN in the rows of the haloes for which they are not known."""
    return {
        name: torch.where(known if values.dim() == 1 else known[:, None], values, math.nan)
        for name, values in columns.items()
    }


def _norm(vectors: Tensor) -> Tensor:
    return safe_sqrt(vectors.square().sum(1))


def rotation_curve(
    profiles: Profiles, offset: Tensor, masses: Tensor, gravity: Number
) -> dict[str, Tensor]:
    lists, segments, enclosed = profiles.lists, profiles.segment_ids, profiles.enclosed
    eligible = profiles.beyond(MIN_PARTICLES - 1) & (profiles.distance > 0)
    peak = segment_argmax(torch.where(eligible, enclosed / profiles.distance, -1), lists, segments)
    rmax = torch.where(eligible[peak], _norm(offset[peak]), 1)
    vmax = safe_sqrt(gravity * profiles.mass_up_to(peak, masses) / rmax)

    half_mass = gather(enclosed[lists.offsets[1:] - 1] / 2, segments)
    half, _ = segment_first_true(enclosed >= half_mass, lists)
    before = (half - 1).maximum(lists.offsets[:-1])
    middle = (_norm(offset[before]) + _norm(offset[half])) / 2
    return nan_unless(eligible[peak], vmax=vmax, rmax=rmax, half_mass_radius=middle)


def _specific_angular_momentum(sums: OrbitSums) -> Tensor:
    """The angular momentum per mass about the center of mass, in comoving Mpc/h km/s."""
    mass = sums.mass[:, None]
    return (sums.angular_momentum - torch.cross(sums.mass_moment / mass, sums.momentum, 1)) / mass


def member_columns(
    particles: Particles, profiles: Profiles, centers: Tensor, virial: Threshold, a: Number
) -> dict[str, Tensor]:
    """Computes the members' properties in float64, from their `profiles` around the `centers`."""
    assert particles.masses is not None
    lists, offset, mass = profiles.lists, profiles.offset, profiles.mass
    if carries_derivative(particles.positions, centers):
        positions = gather(particles.positions, lists.members).double()
        moved = positions - centers.double()[profiles.segment_ids]
        offset = offset + (moved - moved.detach())
    if carries_derivative(particles.masses):
        mass = gather(particles.masses, lists.members).double()
    gravity, a = on_device_of(virial.gravity, mass), on_device_of(a, mass)
    columns = rotation_curve(profiles, offset, particles.masses, gravity)

    ends = lists.offsets[1:] - 1
    last, _, found = overdensity_edges(profiles, math.inf, [float(virial.detach().density)])[0]
    found &= profiles.distance[ends] > 0
    last = torch.where(found, last, ends)
    sphere, whole = orbit_sums(offset, mass, particles.velocities, lists, last)
    if not (whole.mass > 0).all():
        raise ValueError("the masses of a halo are all zero; leave massless particles out")
    radius = torch.where(found, virial.radius(sphere.mass).minimum(_norm(offset[ends])), 1)
    concentration, fits = concentration_of(sphere.distance / (sphere.mass * radius))
    columns |= nan_unless(
        found & fits, concentration=concentration, scale_radius=radius / concentration
    )
    shape = ellipsoids(offset, mass, profiles.up_to(last), radius, MIN_FOR_SHAPE)
    columns |= nan_unless(found, b_to_a=shape[:, 0], c_to_a=shape[:, 1], major_axis=shape[:, 2:])

    if not whole.momentum.isfinite().all():
        raise ValueError("velocities contain NaN or infinity; remove those particles")
    columns["angular_momentum"] = a * whole.mass[:, None] * _specific_angular_momentum(whole)
    bullock_norm = (2 * gravity * sphere.mass * radius).sqrt()
    return columns | nan_unless(
        found, spin=_norm(_specific_angular_momentum(sphere)) / bullock_norm
    )
