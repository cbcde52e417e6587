"""Which halo of one catalog continues each of another, by GADGET-4's score."""

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._ops.lists import Lists, least_at, offsets_of, pick
from torchfof._ops.places import places_of

# The votes of the most bound members. Sums of integers are the same in any order.
VOTES = [round(2**40 / (1 + rank**0.5)) for rank in range(16)]


def ids_of(catalog: HaloCatalog, name: str) -> Lists:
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
    return Lists(ids.long(), offsets)


def _check_distinct(catalog: HaloCatalog, ids: Tensor) -> None:
    """A particle may be in several rows, but two particles may not have one ID."""
    if (index := catalog.member_index) is not None:
        shared = ids[pick(index, places_of(ids, ids)) != index]
        if len(shared):
            raise ValueError(
                f"several particles have the ID {shared[0].item()}, so they cannot be followed; "
                "give each its own, or leave their type out"
            )


def match_halos(catalog: HaloCatalog, other: HaloCatalog) -> Tensor:
    """int64 [H]: for each halo, the row of `other` that continues it, or -1.

    Members vote for the row of `other` that holds their ID, and a tie goes to the first row. If
    `catalog` has a `member_rank`, only a halo's 16 most bound vote, each with 1 / (1 + sqrt(rank)),
    as in GADGET-4. Otherwise all count alike. A particle in several rows of `other` counts for the
    first. `other` may be later, earlier, or from another finder. The time is linear in the members.

    Raises:
        ValueError: a catalog has no `member_ids`, or the two are on different devices.
    """
    own, theirs = ids_of(catalog, "the catalog"), ids_of(other, "the other catalog")
    if own.members.device != theirs.members.device:
        raise ValueError(
            f"the catalogs are on {own.members.device} and {theirs.members.device}; "
            "move one with .to(device)"
        )
    _check_distinct(other, theirs.members)
    if (rank := catalog.member_rank) is None:
        votes = torch.ones_like(own.members)
    else:
        core = rank < len(VOTES)
        own, votes = own.where(core), pick(own.members.new_tensor(VOTES), rank[core])
    places = places_of(own.members, theirs.members)
    found = (places >= 0).nonzero()[:, 0]
    rows, targets = pick(own.rows(), found), pick(theirs.rows(), pick(places, found))

    # The first voter for each pair of rows collects its votes.
    pairs = rows * len(theirs) + targets
    scores = torch.zeros_like(pairs).index_add_(0, places_of(pairs, pairs), pick(votes, found))
    best = scores.new_zeros(len(own)).scatter_reduce_(0, rows, scores, "amax")
    winners = torch.where(scores == pick(best, rows), targets, len(theirs))
    return least_at(rows, winners, len(own))
