"""Self-bound centrals and satellites, by the definitions of SUBFIND (Springel et al. 2001)."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import as_count, as_positive
from torchfof._data.snapshot import Snapshot, Units, particles_of, warn_of_particle_mesh
from torchfof._finders.arguments import DEFAULT_B
from torchfof._finders.friends import group_labels
from torchfof._finders.measure import catalog_from_groups
from torchfof._finders.seeds import largest_sibling
from torchfof._finders.spheres import SOFTENING, cosmic_threshold, require_fields
from torchfof._ops.derivatives import detached
from torchfof._ops.geometry import wrap
from torchfof._ops.potential import bodies_of, bound_parts
from torchfof._ops.ragged import gather, lists_by_label
from torchfof._progress import stage

# SUBFIND's smallest subhalo. A higher `min_members` only drops rows, so that it changes no mass.
MIN_BOUND = 20
REQUIRED_FIELDS = ("velocities", "masses", "cosmology", "scale_factor", "spacing")


@dataclass(frozen=True)
class BoundScales:
    """The lengths, in comoving Mpc/h, and the `Threshold`'s factors with which haloes are bound."""

    b: float
    linking_length: float
    softening: float
    gravity: float
    expansion: float

    @staticmethod
    def of(snapshot: Snapshot, b: float, softening: float | None) -> "BoundScales":
        """Raises unless the snapshot has all that unbinding needs."""
        particles = particles_of(snapshot)
        require_fields(snapshot, *REQUIRED_FIELDS, user="unbinding")
        if snapshot.units != Units() or len(particles.box) != 3:
            raise ValueError(f"unbinding needs three dimensions, and {Units()}")
        particles.refuse_batch("bound haloes")
        scales = cosmic_threshold(snapshot, "m200b").detach()
        b, spacing = as_positive(detached(b), "b"), float(scales.spacing)
        softening = SOFTENING * spacing if softening is None else softening
        softening = as_positive(detached(softening), "softening")
        return BoundScales(
            b, b * spacing, softening, float(scales.gravity), float(scales.expansion)
        )

    def settings(self, method: str) -> dict[str, Setting]:
        lengths = {"linking_length": self.linking_length, "softening": self.softening}
        return {"method": method, "b": self.b, **lengths}


def _hosts(groups: Tensor) -> Tensor:
    """Returns each row's central, the largest row of the same FoF group, or -1 for a central."""
    central = largest_sibling(groups.unique(return_inverse=True)[1], len(groups))
    return torch.where(central == torch.arange(len(groups), device=groups.device), -1, central)


def find_halos_bound(
    snapshot: Snapshot,
    *,
    b: float = DEFAULT_B,
    min_members: int = 20,
    softening: float | None = None,
) -> HaloCatalog:
    """Splits each FoF group into a self-bound central and its satellites, on the snapshot's device.

    A particle belongs to one row at most, so a central's mass leaves out its satellites. `host` is
    -1 for a central, the largest row of its group, and for the others the central's row.
    `center` is the member at the potential minimum, and `member_rank` orders the members from the
    most bound. Derivatives hold all these choices fixed.

    Args:
        snapshot: with velocities, masses, a cosmology, a scale factor and a spacing.
        b: the linking length of the groups, as a fraction of the spacing.
        softening: the simulation's Plummer-equivalent length, in comoving Mpc/h. By default 1/30
            of the spacing.

    Raises:
        ValueError: the snapshot lacks something, or holds a value that is not finite.

    Warns:
        ParticleMeshWarning: the snapshot is from `simulate` or `evolve`.
    """
    particles = particles_of(snapshot)
    scales = BoundScales.of(snapshot, b, softening)
    min_members = as_count(min_members, "min_members")
    min_bound = min(min_members, MIN_BOUND)
    warn_of_particle_mesh(snapshot, "find_halos_bound")

    fixed = particles.detach()
    assert fixed.velocities is not None
    length, gravity, expansion = scales.linking_length, scales.gravity, scales.expansion
    fof_labels = group_labels(fixed.positions, fixed.box, length, snapshot.primary, None)
    groups = lists_by_label(fof_labels, min_members)
    stage(f"Finding the bound parts of {len(groups)} groups")
    bodies = bodies_of(fixed.positions, fixed.masses, groups, fixed.box, scales.softening)
    binding = bound_parts(bodies, groups, fixed.velocities, gravity, expansion, min_bound)

    catalog = catalog_from_groups(particles, binding.labels, min_members, scales.settings("bound"))
    lists = catalog._member_lists()
    labels = lists.first_members()
    deepest = gather(particles.positions, gather(binding.deepest, labels).long())
    catalog = dataclasses.replace(
        catalog,
        host=_hosts(gather(fof_labels, labels)),
        member_rank=gather(binding.ranks, lists.members).long(),
        center=wrap(deepest, particles.box, deepest.dtype),
    )
    return with_snapshot(catalog, snapshot)
