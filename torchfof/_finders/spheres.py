"""The bound sphere around a center that encloses a given mean density."""

import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology, require_lcdm, with_tensors
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_parameter, as_positive
from torchfof._data.snapshot import Snapshot, Units, WholeBox
from torchfof._finders.profiles import Profiles, profiles_of, segment_cumsum
from torchfof._ops.derivatives import active_transforms, all_true, detached, refuse_batch
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather

GRAVITY = 4.30091e-9
"""Newton's constant, in Mpc (km/s)^2 / Msun."""
HUBBLE = 100  # H0 in km/s / (Mpc/h)
FLAGS = {"cosmology": "--omega-matter", "scale_factor": "--scale-factor", "spacing": "--box-size"}
# The potential counts the matter out to this many radii.
POTENTIAL_REACH = 2.0
# Spherical shells miss the depth that clumps and flattening add. Fitted to ROCKSTAR's members.
POTENTIAL_DEPTH = 1.15
# The Plummer softening, in particle spacings.
SOFTENING = 1 / 30

Number = float | Tensor


def on_device_of(number: Number, values: Tensor) -> Number:
    """Moves a tensor number to the values' device, since under `jacfwd` its tangent is a vector."""
    return number.to(values.device) if isinstance(number, Tensor) else number


@dataclass(frozen=True)
class Threshold:
    """A mass definition at one time, in comoving units.

    A number that carries a derivative is a float64 tensor on the CPU, of no dimensions.
    """

    overdensity: Number
    """The density inside a halo's edge, over the mean density of matter."""
    density: Number
    """The same density, in the particles' unit of mass per comoving (Mpc/h)^3."""
    gravity: Number
    """The factor that turns a particle mass over a comoving distance into (km/s)^2."""
    expansion: Number
    """a H, in km/s per comoving Mpc/h."""
    spacing: Number  # the mean distance between particles, in comoving Mpc/h

    def radius(self, mass: Tensor) -> Tensor:
        return (mass / (4 / 3 * math.pi * on_device_of(self.density, mass))) ** (1 / 3)

    def detach(self) -> "Threshold":
        """Returns a copy in plain floats, for the searches that take no derivative."""
        for value in vars(self).values():
            refuse_batch(value, "the masses, time or cosmology of overdensity haloes")
        return Threshold(*(float(detached(value)) for value in vars(self).values()))


def require_fields(snapshot: Snapshot, *fields: str, user: str = "this mass definition") -> None:
    if lacking := [name for name in fields if getattr(snapshot, name) is None]:
        flags = "".join(f" or {FLAGS[name]}" for name in lacking if name in FLAGS)
        raise ValueError(
            f"{user} needs the snapshot's {', '.join(lacking)}; add what is missing "
            f"with dataclasses.replace{flags}"
        )


def _background(snapshot: Snapshot) -> tuple[Number, Number, Number]:
    """Returns the scale factor, today's Omega_m, and H / H0."""
    require_fields(snapshot, "cosmology", "scale_factor")
    given = vars(with_tensors(cast(Cosmology, snapshot.cosmology)))
    moved: dict[str, Any] = {n: v.cpu() if isinstance(v, Tensor) else v for n, v in given.items()}
    cosmology = Cosmology(**moved)
    a = as_parameter(snapshot.scale_factor, "scale_factor")
    omega = as_parameter(cosmology.omega_matter, "for overdensity haloes, omega_matter")
    rate = cosmology.expansion_rate(a)
    return a, omega, as_parameter(rate, "the cosmology's expansion rate")


def overdensity_of(snapshot: Snapshot, definition: str) -> Number:
    """The definition's density over the mean density of matter, which leaves out neutrinos."""
    if (definition := as_definition(definition)) == "m200b":
        return 200.0
    a, omega, rate = _background(snapshot)
    omega_a = omega / a**3 / rate**2
    if definition != "mvir":
        return {"m200c": 200, "m500c": 500}[definition] / omega_a
    cosmology = cast(Cosmology, snapshot.cosmology)
    require_lcdm(cosmology, "Bryan & Norman's fit for mvir", "use m200b, m200c or m500c")
    # Bryan & Norman 1998, for a flat universe or one without a cosmological constant.
    linear, quadratic = (60, 32) if all_true(cosmology.omega_lambda == 0) else (82, 39)
    return (18 * math.pi**2 + linear * (omega_a - 1) - quadratic * (omega_a - 1) ** 2) / omega_a


def threshold_from_density(
    snapshot: Snapshot, definition: str, density: Number, spacing: Number, *, rescale: bool = True
) -> Threshold:
    """Builds the threshold of a mass definition, at the snapshot's time and in its cosmology.

    Args:
        density: the mean density of matter, in the particles' unit of mass per (Mpc/h)^3.
        rescale: whether gravity is scaled as if `density` were the cosmology's density of matter.
            If not, the particles' masses are in Msun/h and attract as they are.
    """
    a, omega, rate = _background(snapshot)
    overdensity = overdensity_of(snapshot, definition)
    gravity = GRAVITY / a * omega * CRITICAL_DENSITY / density if rescale else GRAVITY / a
    return Threshold(overdensity, overdensity * density, gravity, HUBBLE * rate * a, spacing)


def _mean_mass(snapshot: Snapshot) -> Tensor:
    """The mean mass of a particle in the whole box, in Msun/h."""
    require_fields(snapshot, "cosmology", "scale_factor", "masses")
    if snapshot.units != Units() or snapshot.positions.shape[1] != 3:
        raise ValueError(f"overdensity haloes need three dimensions, and {Units()}")
    masses = cast(Tensor, snapshot.masses)
    if (whole := snapshot._whole_box) is not None and whole.count:
        mean = torch.tensor(whole.mass / whole.count, dtype=torch.float64, device="cpu")
    else:
        mean = masses.mean(dtype=torch.float64).cpu() if len(masses) else torch.ones(())
    if not all_true((mean > 0) & mean.isfinite()):
        raise ValueError("masses contain NaN or infinity, or are all zero; remove those particles")
    return mean


def mean_density(snapshot: Snapshot) -> Number:
    """The comoving density of the particles in the whole box, in (Msun/h) / (Mpc/h)^3."""
    require_fields(snapshot, "cosmology", "scale_factor", "spacing", "masses")
    mass, spacing = _mean_mass(snapshot), as_parameter(snapshot.spacing, "spacing")
    if snapshot._origin is not None:  # in a zoom, the spacing is that of the finest particles
        mass = mass * snapshot._origin.fine_mass_ratio
    if snapshot.primary is not None:  # attached particles add mass, but have no spacing
        whole = snapshot._whole_box or WholeBox(0, len(snapshot), int(snapshot.primary.sum()))
        mass = mass * whole.count / whole.primary_count if whole.primary_count else mass
    return (mass if active_transforms(mass) else mass.item()) / spacing**3


def threshold_of(snapshot: Snapshot, definition: str) -> Threshold:
    """The threshold for particles that trace all matter, whatever their masses add up to."""
    density = mean_density(snapshot)
    spacing = as_parameter(snapshot.spacing, "spacing")
    return threshold_from_density(snapshot, definition, density, spacing)


def cosmic_threshold(snapshot: Snapshot, definition: str) -> Threshold:
    """The threshold against the cosmology's density, whatever share of it the particles hold."""
    mass, density = _mean_mass(snapshot), _background(snapshot)[1] * CRITICAL_DENSITY
    if (spacing := snapshot.spacing) is None:
        refuse_batch(density, "the cosmology of overdensity haloes")
        spacing = (mass.item() / float(detached(density))) ** (1 / 3)
    spacing = as_positive(detached(spacing), "spacing")
    return threshold_from_density(snapshot, definition, density, spacing, rescale=False)


@dataclass(frozen=True)
class Spheres:
    """The particles around each center, from the inside out. Tensors follow that order."""

    profiles: Profiles
    inside: Tensor
    member: Tensor
    """Whether each particle is both inside the sphere and bound."""
    held: Tensor
    """The bound mass out to and including each particle."""
    energy: Tensor | None = None
    """Kinetic energy over the depth of the potential, which is below 1 for a bound particle."""
    velocity: Tensor | None = None
    """The velocity relative to the sphere's center of mass, with the Hubble flow, in km/s."""

    @property
    def lists(self) -> RaggedLists:
        return self.profiles.lists


def bound_spheres(
    particles: Particles, around: RaggedLists, centers: Tensor, threshold: Threshold
) -> Spheres:
    """Finds each center's sphere, with one pass of unbinding if there are velocities.

    `around` must hold at least one list, and no empty one.
    """
    profiles = profiles_of(particles, around, centers)
    lists, segments, distance = profiles.lists, profiles.segment_ids, profiles.distance
    mass, enclosed = profiles.mass, profiles.enclosed
    threshold_mass = 4 / 3 * math.pi * threshold.density * distance**3

    def edge(enclosed: Tensor) -> Tensor:
        """For each particle, the outermost distance in its list that encloses the density."""
        dense = torch.where(enclosed > threshold_mass, distance, 0)
        outermost = dense.new_zeros(len(lists)).scatter_reduce(0, segments, dense, "amax")
        return gather(outermost, segments)

    radius = edge(enclosed)
    inside = distance <= radius
    if particles.velocities is None:
        return Spheres(profiles, inside, inside, enclosed)

    softened = distance.clamp(min=SOFTENING * threshold.spacing)
    in_reach = distance <= POTENTIAL_REACH * radius
    shells = segment_cumsum(mass / softened * in_reach, lists, segments)
    outer = gather(shells[lists.offsets[1:] - 1], segments) - shells
    potential_depth = POTENTIAL_DEPTH * threshold.gravity * ((enclosed - mass) / softened + outer)
    velocity = gather(particles.velocities, lists.members)
    entries = torch.arange(len(segments), device=segments.device)
    # The tiny weight of the rest gives a mean also to a sphere that holds nothing.
    weights = torch.where(inside, mass, 0) + 1e-100
    in_order = RaggedLists(entries, lists.offsets)
    bulk = moments(velocity, weights, in_order, (0.0,) * 3, "velocities").mean.to(velocity.dtype)
    relative = velocity - gather(bulk, segments) + threshold.expansion * profiles.offset
    energy = torch.linalg.vector_norm(relative, dim=1).square() / (2 * potential_depth)
    bound = energy < 1
    bound_mass = segment_cumsum(mass * bound, lists, segments)
    inside = distance <= edge(bound_mass * bound)
    return Spheres(profiles, inside, inside & bound, bound_mass, energy, relative)
