"""The finders for JAX arrays, under `jit`, `grad` and `vmap`. It needs the extra `jax`.

Each function calls its namesake in `torchfof` on the CPU, with first derivatives in reverse mode.
JAX wraps an error in the values, such as a NaN, in an exception of its own, with the same message.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._classifier import field
from torchfof._classifier.classifier import Classifier
from torchfof._data.catalog import HaloCatalog
from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology
from torchfof._data.inputs import BoxSize, as_box, as_count, as_parameter, box_size_of
from torchfof._data.snapshot import Snapshot
from torchfof._finders import friends, soft
from torchfof._io.atomic import PathLike
from torchfof.jax._callbacks import call_torch, jax

__all__ = ["BinnedField", "PaddedHalos", "find_halos", "find_halos_soft", "fof", "halo_field"]

Array = Any  # a jax.Array, or anything that converts to one
# The columns of a row that holds no halo are 0, but for these, whose logarithm must be finite.
PADDED_WITH_ONE = ("mass", "radius", "rms_radius")


@dataclass(frozen=True, eq=False, kw_only=True)
class PaddedHalos:
    """The columns of a `HaloCatalog` in a fixed number of rows, the largest halo first. A pytree.

    Rows beyond `count` have the weight 0, so **count every row with its weight**. Their masses and
    radii are 1, which keeps a logarithm finite, and all else is 0.

    Attributes:
        position, velocity: [rows, D]. Without velocities, `velocity` and its dispersion are None.
        mass, size, weight, rms_radius, velocity_dispersion: [rows].
        radius: [rows] for soft haloes, and otherwise None.
        count: the number of haloes that were found, whether or not they fit.
        overflow: True if `count` exceeds `rows`, so that the smallest haloes are missing.
    """

    position: Array
    mass: Array
    size: Array
    weight: Array
    rms_radius: Array
    count: Array
    overflow: Array
    velocity: Array | None = None
    velocity_dispersion: Array | None = None
    radius: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BinnedField:
    """A `HaloField` in bins of mass, with a row for each particle. A pytree.

    Attributes:
        position, velocity: [N, 3], those expected of the particle's host, in Mpc/h and km/s.
        probability: [N], that the particle has a host.
        number: [B, N], the haloes in each bin that the particle stands for.
    """

    position: Array
    velocity: Array
    probability: Array
    number: Array


jax.tree_util.register_dataclass(PaddedHalos)
jax.tree_util.register_dataclass(BinnedField)


def _checked(positions: Array, box_size: BoxSize) -> tuple[Array, BoxSize]:
    """Returns the positions as a JAX array, and the box in a form that can be hashed."""
    positions = jax.numpy.asarray(positions)
    if positions.dtype not in ("float32", "float64"):
        raise TypeError(f"positions must be float32 or float64, not {positions.dtype}")
    if positions.ndim != 2:
        raise ValueError(f"positions must have shape [N, D], not {list(positions.shape)}")
    if any(isinstance(side, jax.Array) for side in jax.tree.leaves(box_size)):
        raise TypeError("box_size must be in plain Python numbers; under jit, make it static")
    return positions, box_size_of(as_box(box_size, positions.shape[1]))


def _padded(catalog: HaloCatalog, rows: int) -> dict[str, Tensor]:
    columns = {"count": torch.tensor(len(catalog)), "overflow": torch.tensor(len(catalog) > rows)}
    for name in (one.name for one in dataclasses.fields(PaddedHalos) if one.name in catalog):
        kept = catalog[name][:rows]
        padding = kept.new_full((rows - len(kept), *kept.shape[1:]), int(name in PADDED_WITH_ONE))
        columns[name] = torch.cat([kept, padding])
    return columns


def _columns(positions: Array, velocities: Array | None, rows: int, *more: str) -> dict[str, Any]:
    """Returns the shape and the dtype of each column of `PaddedHalos`."""
    rows = as_count(rows, "rows")
    number, vector = ((rows,), positions.dtype), ((rows, positions.shape[1]), positions.dtype)
    columns: dict[str, Any] = dict.fromkeys(("mass", "weight", "rms_radius", *more), number)
    if velocities is not None:
        columns |= {"velocity": vector, "velocity_dispersion": number}
    counts = {"size": ((rows,), int), "count": ((), int), "overflow": ((), bool)}
    return columns | counts | {"position": vector}


def _snapshot(
    positions: Tensor,
    velocities: Tensor | None,
    box_size: Any,
    omega_matter: Any,
    scale_factor: Any,
) -> Snapshot:
    """Returns a snapshot of equal particles that hold all the matter of a flat universe."""
    volume = math.prod(as_box(box_size, positions.shape[1]))
    if not volume:
        raise ValueError("the particles must fill a periodic box; give box_size on every axis")
    omega: Any = as_parameter(omega_matter, "omega_matter")
    time: Any = as_parameter(scale_factor, "scale_factor")
    count = len(positions)
    masses = positions.new_ones(count) * (omega * CRITICAL_DENSITY * volume / max(count, 1))
    ids = torch.arange(count)
    return Snapshot(positions, velocities, masses, ids, box_size, time, Cosmology(omega))


def _fof(**arguments: Any) -> dict[str, Tensor]:
    return {"labels": friends.fof(**arguments)}


def fof(positions: Array, linking_length: Array, *, box_size: BoxSize = None) -> Array:
    """`torchfof.fof`: integers [N], the smallest index in each particle's group."""
    positions, box_size = _checked(positions, box_size)
    inputs = {"positions": positions, "linking_length": linking_length}
    labels = {"labels": ((len(positions),), int)}
    return call_torch(_fof, labels, inputs, box_size=box_size)["labels"]


def _find_halos(rows: int, **arguments: Any) -> dict[str, Tensor]:
    return _padded(friends.find_halos(**arguments), rows)


def find_halos(
    positions: Array,
    linking_length: Array,
    *,
    rows: int,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | None = None,
    min_members: int = 20,
) -> PaddedHalos:
    """`torchfof.find_halos`, in `rows` rows. Its gradient holds each halo's members fixed."""
    positions, box_size = _checked(positions, box_size)
    columns = _columns(positions, velocities, rows)
    inputs = {"positions": positions, "velocities": velocities, "masses": masses}
    inputs["linking_length"] = linking_length
    settings = {"rows": rows, "box_size": box_size, "min_members": min_members}
    return PaddedHalos(**call_torch(_find_halos, columns, inputs, **settings))


def _find_halos_soft(rows: int, definition: str, min_members: int, **run: Any) -> dict[str, Tensor]:
    halos = soft.find_halos_soft(_snapshot(**run), definition=definition, min_members=min_members)
    return _padded(halos, rows)


def find_halos_soft(
    positions: Array,
    *,
    rows: int,
    box_size: BoxSize,
    omega_matter: Array,
    scale_factor: Array = 1.0,
    velocities: Array | None = None,
    definition: str = "m200b",
    min_members: int = 10,
) -> PaddedHalos:
    """`torchfof.find_halos_soft`, in `rows` rows, for equal particles in a flat universe.

    Gradients reach `positions`, `velocities`, `omega_matter` and `scale_factor`.

    Args:
        positions: [N, 3], in comoving Mpc/h. They fill the periodic box.
        omega_matter: today's, which also sets the particles' mass in Msun/h.
        velocities: [N, 3], peculiar, in km/s.
    """
    positions, box_size = _checked(positions, box_size)
    columns = _columns(positions, velocities, rows, "radius")
    inputs = {"positions": positions, "velocities": velocities}
    inputs |= {"omega_matter": omega_matter, "scale_factor": scale_factor}
    settings = {"rows": rows, "definition": definition, "min_members": min_members}
    found = call_torch(_find_halos_soft, columns, inputs, box_size=box_size, **settings)
    return PaddedHalos(**found)


def _halo_field(classifier: Classifier | PathLike, edges: Tensor, **run: Any) -> dict[str, Tensor]:
    found = field.halo_field(_snapshot(**run), classifier)
    columns = {name: getattr(found, name) for name in ("position", "velocity", "probability")}
    return columns | {"number": found.number(edges)}


def halo_field(
    positions: Array,
    velocities: Array,
    classifier: Classifier | PathLike = "pm-m200b",
    *,
    edges: Array,
    box_size: float,
    omega_matter: Array,
    scale_factor: Array = 1.0,
) -> BinnedField:
    """`torchfof.halo_field`, for particles in the order of their initial lattice, as pmwd has them.

    `edges` [B + 1] bound the bins of mass, in Msun/h. The rest is as in `find_halos_soft`.
    """
    (positions, box), edges = _checked(positions, box_size), jax.numpy.asarray(edges, float)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError("edges must be two or more masses in Msun/h, in ascending order")
    shapes = dict.fromkeys(("position", "velocity"), positions.shape)
    shapes |= {"probability": (len(positions),), "number": (len(edges) - 1, len(positions))}
    columns = {name: (shape, positions.dtype) for name, shape in shapes.items()}
    inputs = {"positions": positions, "velocities": velocities, "edges": edges}
    inputs |= {"omega_matter": omega_matter, "scale_factor": scale_factor}
    found = call_torch(_halo_field, columns, inputs, box_size=box, classifier=classifier)
    return BinnedField(**found)
