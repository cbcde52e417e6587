"""The arguments of the FoF finders, which take either a snapshot or bare tensors."""

from dataclasses import dataclass

from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import (
    Array,
    BoxSize,
    Particles,
    as_flags,
    as_parameter,
    as_particles,
    as_positions,
    as_positive,
)
from torchfof._data.snapshot import Snapshot
from torchfof._ops.derivatives import detached

DEFAULT_B = 0.2


@dataclass(frozen=True)
class FofArguments:
    particles: Particles
    linking_length: float | Tensor
    """The length in the positions' unit. It carries the derivatives of `b` and the spacing."""
    primary: Tensor | None
    """bool [N], whether each input particle links to others."""
    snapshot: Snapshot | None = None
    b: float | None = None

    def describe(self, catalog: HaloCatalog) -> HaloCatalog:
        """Adds the snapshot's IDs, units and cosmology to a catalog that was found in it."""
        if self.snapshot is None:
            return catalog
        settings: dict[str, Setting] = {} if self.b is None else {"b": self.b}
        catalog = catalog._with({"settings": catalog.settings | settings})
        return with_snapshot(catalog, self.snapshot)


def fof_arguments(
    source: Array | Snapshot,
    linking_length: float | Tensor | None,
    b: float | Tensor | None,
    box_size: BoxSize,
    velocities: Array | None,
    masses: Array | float | None,
    mask: Array | None,
    primary: Array | None = None,
) -> FofArguments:
    """Validates the arguments as `find_halos` documents them."""
    if not isinstance(source, Snapshot):
        positions = as_positions(source)
        if linking_length is None or b is not None:
            raise TypeError(
                "bare positions need a linking_length, and have no spacing for b; use "
                "linking_length_from_b, or pass a Snapshot"
            )
        particles = as_particles(positions, box_size, velocities, masses, mask)
        is_primary = None if primary is None else as_flags(primary, "primary", positions)
        return FofArguments(particles, linking_length, is_primary)

    fields = {"box_size": box_size, "velocities": velocities, "masses": masses, "primary": primary}
    if given := [name for name, value in fields.items() if value is not None]:
        raise TypeError(
            f"a snapshot brings its own {given[0]}; change that with dataclasses.replace"
        )
    if linking_length is not None and b is not None:
        raise ValueError("b and linking_length set the same thing; give one of them")
    if linking_length is None:
        if source.spacing is None:
            raise ValueError(
                "this snapshot has no spacing for b to refer to; give linking_length, or give the "
                "snapshot a box_size or a spacing"
            )
        b = as_parameter(DEFAULT_B if b is None else b, "b")
        linking_length = b * as_parameter(source.spacing, "spacing")
    positions = source.positions
    return FofArguments(
        as_particles(positions, source.box_size, source.velocities, source.masses, mask),
        linking_length,
        None if source.primary is None else as_flags(source.primary, "primary", positions),
        source,
        None if b is None else as_positive(detached(b), "b"),
    )
