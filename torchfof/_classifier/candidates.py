"""The first step of pruning: a smooth cut on the density, which needs no groups.

Lengths are in particle spacings, and velocities in `VELOCITY_UNIT`. Vectors are [3, M], so that
each component is contiguous.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._classifier.lattice import Lattice
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import as_number, as_parameter
from torchfof._data.snapshot import Snapshot
from torchfof._ops.clouds import Clouds
from torchfof._ops.derivatives import active_transforms, all_true
from torchfof._ops.ragged import gather

# A candidate's gate rises from 0 at the density cut to 1 at this multiple of the cut.
GATE_WIDTH = 1.7
# The unit of velocity, in physical spacings times H(a) sqrt(Omega_m(a)). It is about the circular
# velocity of a halo of a thousand particles, in every cosmology.
VELOCITY_UNIT = 10.0
# Added to a squared length or speed, so that its logarithm is smooth at zero.
SQUARE_FLOOR = 0.003
# The same for the squared distance to a halo's center: a tenth of a spacing counts as none.
DISTANCE_FLOOR = 0.01
# Added to a mass in particles, so that means and logarithms are smooth in empty space.
MASS_FLOOR = 0.3
# Scales an offset times a velocity, so that its asinh is linear only below about 0.1.
APPROACH_SCALE = 10


def smooth_step(values: Tensor, start: float, end: float) -> Tensor:
    """Rises from 0 at `start` to 1 at `end`, with a continuous slope."""
    ramp = ((values - start) / (end - start)).clamp(0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def support(weights: Tensor) -> Tensor:
    """The indices of the positive weights. Under vmap, where their number would vary, all."""
    if "batch" in active_transforms(weights):
        return torch.arange(len(weights), device=weights.device)
    return (weights.detach() > 0).nonzero()[:, 0]


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0)


def log_square(vectors: Tensor, floor: float = SQUARE_FLOOR) -> Tensor:
    """The logarithm of each vector's squared length, which `floor` keeps smooth at zero."""
    return (dot(vectors, vectors) + floor).log()


@dataclass(frozen=True)
class Candidates:
    """The M particles that pass the cut.

    Attributes:
        sites: int64 [M], their lattice sites.
        gate: [M], a weight that falls from 1 to 0 at the cut, and scales what a candidate adds.
        density: [M], in units of the mean, by cloud-in-cell with cells of half a spacing.
        positions, velocities: [3, M].
        all_positions, all_velocities: [3, N], of every site.
        velocity_unit: in km/s.
        matter_fraction: Omega_m at the snapshot's time.
        scale_factor: the snapshot's.
    """

    sites: Tensor
    gate: Tensor
    density: Tensor
    positions: Tensor
    velocities: Tensor
    all_positions: Tensor
    all_velocities: Tensor
    velocity_unit: Tensor
    matter_fraction: Tensor
    scale_factor: Tensor


def find_candidates(snapshot: Snapshot, lattice: Lattice, density_cut: float) -> Candidates:
    """The particles above `density_cut` times the mean density.

    The snapshot must have velocities, a cosmology and a scale factor.
    """
    cosmology, x = snapshot.cosmology, snapshot.positions
    assert isinstance(cosmology, Cosmology)
    assert snapshot.velocities is not None
    if not all_true(x.detach().sum().isfinite()):
        raise ValueError("positions contain NaN or infinity; the snapshot is damaged")
    a = as_parameter(snapshot.scale_factor, "scale_factor")
    omega_matter = as_parameter(cosmology.omega_matter, "omega_matter")
    rate = as_parameter(cosmology.expansion_rate(a), "the cosmology's expansion rate")
    velocity_unit, matter_fraction, scale_factor = (
        as_number(value, x.dtype, x.device)
        for value in (
            VELOCITY_UNIT * 100 * lattice.spacing * (omega_matter / a) ** 0.5,  # H0 is 100 h
            omega_matter / a**3 / rate**2,
            a,
        )
    )
    positions = gather(x, lattice.order).T.contiguous() / lattice.spacing
    velocities = gather(snapshot.velocities, lattice.order).T.contiguous().to(x) / velocity_unit

    clouds, cells = Clouds((2 * lattice.side,) * 3), 2 * positions
    # There are 8 cells for each particle, so the mean count in a cell is 1/8.
    density = 8 * clouds.read(cells, clouds.paint(cells, torch.ones_like(cells[:1])))[0]
    sites = support(density - density_cut)
    density = gather(density, sites)
    return Candidates(
        sites=sites,
        gate=smooth_step(density, density_cut, GATE_WIDTH * density_cut),
        density=density,
        positions=positions.index_select(1, sites),
        velocities=velocities.index_select(1, sites),
        all_positions=positions,
        all_velocities=velocities,
        velocity_unit=velocity_unit,
        matter_fraction=matter_fraction,
        scale_factor=scale_factor,
    )
