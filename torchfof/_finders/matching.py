"""Which halo of one catalog continues each of another."""

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._finders.branches import check_one_run, descendants_of
from torchfof._finders.votes import Votes
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

# GADGET-4's weights of the 16 most bound members, as integers so that any order sums alike.
RANK_WEIGHTS = [round(2**40 / (1 + rank**0.5)) for rank in range(16)]
# GADGET's particle types. The baryons are gas, stars and black holes.
DARK_MATTER, BARYONS = 1, (0, 4, 5)


def ids_of(catalog: HaloCatalog, name: str) -> RaggedLists:
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(
            f"{name} must be a HaloCatalog, not a {type(catalog).__name__}; load_catalog reads one"
        )
    ids, offsets = catalog.member_ids, catalog.member_offset
    if ids is None or offsets is None:
        raise ValueError(
            f"{name} has no IDs of its members; find the haloes in a snapshot with IDs, and load "
            "them with their members. If the particles keep their order, use "
            "dataclasses.replace(halos, member_ids=halos.member_index)"
        )
    if not torch.equal(offsets, offsets_of(catalog.size)) or offsets[-1] != len(ids):
        raise ValueError(f"the members of {name} do not fit its rows; select with halos[rows]")
    return RaggedLists(ids.long(), offsets)


def _primary(catalog: HaloCatalog) -> Tensor | None:
    """Flags the members that are followed between catalogs, or returns None for all of them.

    Without `member_primary`, as in older files, the types that were read tell the baryons apart.
    """
    index, labels, settings = catalog.member_index, catalog.labels, catalog.settings
    if catalog.member_primary is not None or index is None or labels is None:
        return catalog.member_primary
    types, counts = (
        [int(word) for word in str(settings.get(name, "")).split()]
        for name in ("types", "type_counts")
    )
    if DARK_MATTER not in types or set(types).isdisjoint(BARYONS):
        return None
    counts = [count for kind, count in enumerate(counts) if kind in types]
    if sum(counts) != len(labels):  # The haloes were found in a selection of the particles.
        return None
    is_dark = torch.tensor([kind not in BARYONS for kind in types], device=index.device)
    ends = index.new_tensor(counts).cumsum(0)
    return gather(is_dark, torch.searchsorted(ends, index, right=True))


def find_particles(wanted: Tensor, ids: Tensor, index: Tensor | None = None) -> Tensor:
    """Returns where each wanted ID is in `ids`, or -1. Raises if two particles have one ID.

    With the `index` of each entry's particle, a particle may be listed several times.
    """
    ids = ids.long()
    # Most codes count their particles from 0 or 1, and such IDs can index a table without a hash.
    if index is None and len(ids) and ids.min() >= 0 and (last := int(ids.max())) <= 2 * len(ids):
        rows = torch.arange(len(ids), device=ids.device)
        table = ids.new_full((last + 2,), -1).scatter_(0, ids, rows)
        if (table >= 0).count_nonzero() == len(ids):
            return table[wanted.clamp(-1, last + 1)]
    found, first = torch.tensor_split(lookup(torch.cat([wanted, ids]), ids), [len(wanted)])
    index = torch.arange(len(ids), device=ids.device) if index is None else index
    if len(shared := ids[gather(index, first) != index]):
        raise ValueError(
            f"several particles have the ID {shared[0].item()}, so they cannot be followed; "
            "give each its own, or attach their type with `attach` (--attach)"
        )
    return found


def _ranks_among(members: RaggedLists, rank: Tensor) -> Tensor:
    """Numbers each list's members from 0, in the order of `rank`."""
    list_ids, rank_order = members.segment_ids(), rank.argsort(stable=True)
    order = gather(rank_order, gather(list_ids, rank_order).argsort(stable=True))
    in_order = torch.arange(len(rank), device=rank.device) - gather(members.offsets, list_ids)
    return torch.empty_like(in_order).index_copy_(0, order, in_order)


def match_halos(catalog: HaloCatalog, other: HaloCatalog, *, main_branches: bool = False) -> Tensor:
    """int64 [H]: for each halo, the row of `other` that continues it, or -1.

    Members vote for the row of `other` that holds their ID, and a tie goes to the first row. If
    `catalog` has a `member_rank`, only a halo's 16 most bound vote, each with 1 / (1 + sqrt(rank)),
    as in GADGET-4. Otherwise all count alike. Attached particles, such as gas and stars, are left
    out of both catalogs. A particle in several rows of `other` counts for the first. `other` may be
    later, earlier, or from another finder.

    Args:
        main_branches: link as `torchfof trees` does, to a later output of the same run. Two haloes
            that share more members with each other than with any third are then linked, wherever
            the most bound go. docs/trees.md has the whole rule.

    Raises:
        ValueError: a catalog has no `member_ids`, or the two are on different devices. With
            `main_branches`, also if they are not of one run.
    """
    members, other_members = ids_of(catalog, "the catalog"), ids_of(other, "the other catalog")
    if members.members.device != other_members.members.device:
        raise ValueError(
            f"the catalogs are on {members.members.device} and {other_members.members.device}; "
            "move one with .to(device)"
        )
    rank, index = catalog.member_rank, other.member_index
    if (primary := _primary(catalog)) is not None:
        members = members.where(primary)
        rank = None if rank is None else _ranks_among(members, rank[primary])
    if (primary := _primary(other)) is not None:
        other_members = other_members.where(primary)
        index = None if index is None else index[primary]
    if index is not None:
        find_particles(index[:0], other_members.members, index)

    core_choice = None
    if rank is not None:
        core = rank < len(RANK_WEIGHTS)
        weights = gather(members.members.new_tensor(RANK_WEIGHTS), rank[core])
        core_choice = Votes.count(members.where(core), other_members, weights).winners()
        if not main_branches:
            return core_choice
    shared = Votes.count(members, other_members, torch.ones_like(members.members))
    if not main_branches:
        return shared.winners()
    check_one_run(shared)
    return descendants_of(shared, core_choice)
