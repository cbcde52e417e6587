"""Particles at one time, with what is known about their box, units and cosmology."""

import dataclasses
import math
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import (
    Particles,
    as_box,
    as_particles,
    as_positions,
    as_tensor,
    box_size_of,
    check_per_particle,
)
from torchfof._data.record import Record

FILLING = "the particles filling the box"
TOO_FEW_HALOS = (
    'find too few and too light ones; use find_halos_cnn with load_classifier("pm-m200b") '
    "(--method cnn --weights pm-m200b), plain FoF, or find_halos_soft for gradients"
)


@dataclass(frozen=True)
class Units:
    """The names of a snapshot's or a catalog's units.

    The defaults are those of all cosmological input: comoving lengths, peculiar velocities.
    """

    length: str = "Mpc/h"
    velocity: str = "km/s"
    mass: str = "Msun/h"


@dataclass(frozen=True)
class ParticleMesh:
    """How `simulate` or `evolve` moved a snapshot's particles.

    Attributes:
        steps: since `start`, over all legs of the run; 0 for 2LPT alone.
        mesh_factor: force cells per particle spacing, in the coarsest leg.
        start: the scale factor at which the steps began.
        uneven: whether the legs differ in the length of their steps, or in their mesh.
    """

    steps: int
    mesh_factor: int
    start: float
    uneven: bool = dataclasses.field(default=False, compare=False)


class ParticleMeshWarning(UserWarning):
    """A method that relies on resolved halo cores met a particle-mesh run."""


@dataclass(frozen=True)
class Origin:
    """Where a snapshot was read from."""

    path: str
    types: tuple[int, ...]
    type_counts: tuple[int, ...]
    """The number of particles of every type in the file, including those that were not read."""
    spacing_from: str = FILLING
    """What the snapshot's spacing was worked out from, to follow the word "from"."""
    fine_mass_ratio: float = 1.0
    """The mean mass of the particles that the spacing refers to, over that of all linked ones."""
    spacing: float | None = None
    """The spacing as it was read. The snapshot fills it in, to notice when it is replaced."""


@dataclass(frozen=True)
class WholeBox:
    """The totals that fix the mean density of a box. A snapshot of one region carries them."""

    mass: float
    """The mass of all particles, in the snapshot's unit; 0 if they have no masses."""
    count: int
    primary_count: int
    """The number of particles that are linked, and not merely attached."""


@dataclass(frozen=True, eq=False)
class Snapshot(Record):
    """Particles in the order of their file. What is not known is None.

    Attributes:
        positions: [N, D], in comoving Mpc/h unless `units` says otherwise.
        velocities: [N, D], peculiar, in km/s.
        masses: [N], in Msun/h.
        ids: int64 [N].
        box_size: None for open space, a period, or one per axis with None for an open axis.
        scale_factor, cosmology: the time, and the `Cosmology` of the run.
        units: the `Units` of the values above.
        spacing: the mean distance between particles, to which `b` refers. By default that of N
            particles filling the periodic box.
        primary: bool [N] for `find_halos`, False for the types that were read to be attached.
        particle_mesh: the settings of the run, if `simulate` or `evolve` made it.
        sigma8: the amplitude of the run's linear spectrum at z = 0. Nothing is computed from it;
            trained weights compare it with their range.
    """

    positions: Tensor
    velocities: Tensor | None = None
    masses: Tensor | None = None
    ids: Tensor | None = None
    box_size: float | tuple[float | None, ...] | None = None
    scale_factor: float | None = None
    cosmology: Cosmology | None = None
    _: dataclasses.KW_ONLY
    units: Units = Units()
    spacing: float | None = None
    primary: Tensor | None = None
    _origin: Origin | None = None
    _whole_box: WholeBox | None = None
    particle_mesh: ParticleMesh | None = None
    sigma8: float | None = None

    def __post_init__(self) -> None:
        positions = as_positions(self.positions)
        count, dims = positions.shape
        box = as_box(self.box_size, dims)
        checked: dict[str, Any] = {"positions": positions, "box_size": box_size_of(box)}
        for name in ("velocities", "masses", "ids", "primary"):
            if (values := getattr(self, name)) is not None:
                shape = [count, dims] if name == "velocities" else [count]
                checked[name] = check_per_particle(positions, as_tensor(values, name), name, shape)
        if self.spacing is None and all(box) and count > 0:
            checked["spacing"] = mean_spacing(count, box)
        if self._origin is not None and self._origin.spacing is None:
            spacing = checked.get("spacing", self.spacing) or 0.0
            checked["_origin"] = dataclasses.replace(self._origin, spacing=spacing)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        run = f", {self.particle_mesh}" if self.particle_mesh else ""
        return (
            f"Snapshot({len(self)} particles on {self.positions.device}, box_size={self.box_size}, "
            f"scale_factor={self.scale_factor}, {self.cosmology}, {self.units}{run})"
        )


def particles_of(snapshot: Snapshot) -> Particles:
    if not isinstance(snapshot, Snapshot):
        raise TypeError(
            f"this takes a Snapshot, not {type(snapshot).__name__}; make one with read_snapshot or "
            "Snapshot(positions, ...)"
        )
    return as_particles(snapshot.positions, snapshot.box_size, snapshot.velocities, snapshot.masses)


def lpt_scale_factor(steps: int, end: float) -> float:
    """The scale factor up to which `simulate` trusts perturbation theory."""
    return end if steps == 0 else min(0.1, end / 2)


def warn_of_particle_mesh(snapshot: Snapshot, user: str, harm: str = TOO_FEW_HALOS) -> None:
    """Warns if the snapshot is from a particle-mesh run. The public function itself calls this."""
    if (run := snapshot.particle_mesh) is not None:
        warnings.warn(
            f"this snapshot is from a particle-mesh run (steps={run.steps}, mesh_factor="
            f"{run.mesh_factor}), whose haloes are too diffuse, so {user} will {harm}",
            ParticleMeshWarning,
            stacklevel=3,
        )


def spacing_source(snapshot: Snapshot) -> str:
    """Says what the spacing came from, in words that follow "from"."""
    if snapshot._origin is not None and snapshot._origin.spacing == snapshot.spacing:
        return snapshot._origin.spacing_from
    box = as_box(snapshot.box_size, snapshot.positions.shape[1])
    fills = len(snapshot) and snapshot.spacing == mean_spacing(len(snapshot), box)
    return FILLING if fills else "the value given"


def mean_spacing(count: int, box: tuple[float, ...]) -> float:
    """The mean spacing of particles that fill a box; exact for a full cubic lattice."""
    side: int = round(count ** (1 / len(box)))
    if side ** len(box) == count and len(set(box)) == 1:
        return box[0] / side
    return float((math.prod(box) / count) ** (1 / len(box)))
