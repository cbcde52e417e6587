"""Self-bound centrals and satellites, by the definitions of SUBFIND (Springel et al. 2001)."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import as_count, as_positive
from torchfof._data.snapshot import Snapshot, Units, particles_of
from torchfof._finders.friends import DEFAULT_B, _groups
from torchfof._finders.measure import measure
from torchfof._finders.spheres import FLAGS, SOFTENING, threshold_of
from torchfof._ops.derivatives import detached, refuse_batch
from torchfof._ops.geometry import wrap
from torchfof._ops.lists import Lists, lists_by_label, pick
from torchfof._ops.potential import Binding, bodies_of, bound_parts

# SUBFIND's least size. A higher `min_members` only drops rows, so that it changes no mass.
LEAST_BOUND = 20
NEEDED = ("velocities", "masses", "cosmology", "scale_factor", "spacing")


def _check(snapshot: Snapshot) -> None:
    if lacking := [name for name in NEEDED if getattr(snapshot, name) is None]:
        flags = "".join(f" or {FLAGS[name]}" for name in lacking if name in FLAGS)
        raise ValueError(
            f"unbinding needs the snapshot's {', '.join(lacking)}; add what is missing with "
            f"dataclasses.replace{flags}"
        )
    if snapshot.units != Units() or snapshot.positions.shape[1] != 3:
        raise ValueError(f"unbinding needs three dimensions, and {Units()}")
    for name in ("positions", "velocities", "masses"):
        refuse_batch(getattr(snapshot, name), f"the {name} of bound haloes")


def _labels(binding: Binding, count: int) -> Tensor:
    """For each particle, the smallest index in its halo, or -1."""
    halo = binding.halo.long() + 1
    smallest = halo.new_full((len(halo) + 1,), count)
    smallest.scatter_reduce_(0, halo, binding.members, "amin")[0] = -1
    return halo.new_full((count,), -1).index_copy_(0, binding.members, pick(smallest, halo))


def _hosts(group: Tensor, groups: int) -> Tensor:
    """Rows descend by size, so a group's first is its central."""
    rows = torch.arange(len(group), device=group.device)
    central = pick(
        rows.new_full((groups,), len(rows)).scatter_reduce_(0, group, rows, "amin"), group
    )
    return torch.where(central == rows, -1, central)


def _ranks(lists: Lists, energy: Tensor) -> Tensor:
    """Each member's place in its list, by an energy that is negative."""
    rows = lists.rows()
    # The bits of a positive float sort as the float does.
    order = ((rows << 31) - (-energy).view(torch.int32)).argsort(stable=True)
    places = torch.arange(len(rows), device=rows.device) - pick(lists.offsets, rows)
    return torch.empty_like(places).index_copy_(0, order, places)


def _deepest(lists: Lists, depth: Tensor) -> Tensor:
    """Each list's member of the greatest depth; of several, the last."""
    keys = (depth.view(torch.int32).long() << 31) | lists.members
    return keys.new_zeros(len(lists)).scatter_reduce_(0, lists.rows(), keys, "amax") & (2**31 - 1)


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
    """
    particles = particles_of(snapshot)
    _check(snapshot)
    wanted = as_count(min_members, "min_members")
    least = min(wanted, LEAST_BOUND)
    scales = threshold_of(snapshot, "m200b").detach()
    b = as_positive(detached(b), "b")
    length = b * float(scales.spacing)
    softening = SOFTENING * float(scales.spacing) if softening is None else softening
    softening = as_positive(detached(softening), "softening")

    fixed = particles.detach()
    assert fixed.velocities is not None
    friends = _groups(fixed.positions, fixed.box, length, snapshot.primary, None)
    groups = lists_by_label(friends, wanted)
    binding = bound_parts(
        bodies_of(fixed.positions, fixed.masses, groups, fixed.box, softening),
        groups,
        fixed.velocities,
        float(scales.gravity),
        float(scales.expansion),
        least,
    )

    settings: dict[str, Setting] = {"method": "bound", "b": b, "linking_length": length}
    settings["softening"] = softening
    catalog = measure(particles, _labels(binding, len(snapshot)), wanted, settings)
    lists = catalog._lists()
    bodies = torch.arange(len(binding.members), device=friends.device)
    bodies = pick(torch.empty_like(friends).index_copy_(0, binding.members, bodies), lists.members)
    deepest = pick(particles.positions, _deepest(lists, pick(binding.depth, bodies)))
    catalog = dataclasses.replace(
        catalog,
        host=_hosts(pick(friends, lists.first_members()), len(snapshot)),
        member_rank=_ranks(lists, pick(binding.energy, bodies)),
        center=wrap(deepest, particles.box, deepest.dtype),
    )
    return with_snapshot(catalog, snapshot)
