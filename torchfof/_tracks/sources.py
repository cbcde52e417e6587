"""The particles that each track is offered in one output, and those that it keeps for the next."""

import torch
from torch import Tensor

from torchfof._data.inputs import as_box
from torchfof._data.snapshot import Snapshot
from torchfof._ops.library import native
from torchfof._ops.potential import Binding
from torchfof._ops.ragged import RaggedLists, gather, offsets_of, pick
from torchfof._tracks.hosts import TRACERS
from torchfof._tracks.state import Tracks

# A source holds up to this many times the bound particles, so that a satellite can win some back.
SOURCE_RATIO = 3


def owners(snapshot: Snapshot, tracks: Tracks, groups: RaggedLists, centrals: Tensor) -> Tensor:
    """Returns the track that each particle is first offered to, or -1."""
    owner = centrals.new_full((len(snapshot),), -1)
    owner.index_copy_(0, groups.members, gather(centrals, groups.segment_ids()))
    others = (tracks.mass > 0).index_fill_(0, centrals, False).nonzero()[:, 0]
    sources = tracks.sources.take(others)
    owner.index_copy_(0, sources.members, gather(others, sources.segment_ids()))
    if snapshot.primary is not None and not (is_linked := snapshot.primary[groups.members]).all():
        # Gas and stars have no history. They go with the nearest linked particle.
        linked, attached = groups.members[is_linked], groups.members[~is_linked]
        ends = (gather(snapshot.positions, index) for index in (linked, attached))
        owner[attached] = owner[linked[native._nearest(*ends, as_box(snapshot.box_size, 3))]]
    return owner


def _joined(first: RaggedLists, second: RaggedLists) -> RaggedLists:
    """Appends each list of `second` to that of `first`."""
    order = torch.arange(2 * len(first), device=first.offsets.device).view(2, -1).T.flatten()
    both = RaggedLists.cat([first, second]).take(order)
    return RaggedLists(both.members, first.offsets + second.offsets)


def cores_of(bound: Binding, tracks: Tracks, primary: Tensor | None) -> tuple[RaggedLists, Tensor]:
    """Lists linked members from the most bound, or an orphan's particle. Also flags the haloes."""
    members = (bound.owners >= 0).nonzero()[:, 0]
    track = gather(bound.owners, members)
    alive = (sizes := track.bincount(minlength=len(tracks))) > 0
    first, exists = (values[:, 0] for values in tracks.sources.heads(1))
    offsets = offsets_of(torch.where(alive, sizes, exists))
    listed = members.new_empty(int(offsets[-1])).index_copy_(0, offsets[:-1][exists], first[exists])
    listed.index_copy_(0, gather(offsets, track) + gather(bound.ranks, members), members)
    cores = RaggedLists(listed, offsets)
    return cores if primary is None else cores.where(gather(primary, listed)), alive


def next_sources(tracks: Tracks, cores: RaggedLists, lost_by: Tensor, alive: Tensor) -> RaggedLists:
    """Appends to each halo's core the particles that it has lost, the latest losses first.

    Its claim to those goes before that of an ancestor that holds them, except for its tracers.
    """
    heads, exists = cores.heads(TRACERS)
    lost_by = lost_by.index_fill(0, heads[exists & alive[:, None]], -1)
    lost = pick(alive, lost_by, False).nonzero()[:, 0]
    old = tracks.sources.take(tracks.mass.nonzero()[:, 0]).members
    place = torch.full_like(lost_by, len(old))
    place.index_copy_(0, old, torch.arange(len(old), device=old.device))
    track, order = (gather(lost_by, lost) * (len(old) + 1) + gather(place, lost)).sort(stable=True)
    track = track // (len(old) + 1)
    offsets = offsets_of(track.bincount(minlength=len(cores)))
    ends = offsets[:-1] + (SOURCE_RATIO - 1) * cores.sizes
    fits = torch.arange(len(lost), device=lost.device) < gather(ends, track)
    losses = RaggedLists(gather(lost, order), offsets).where(fits)
    claimed = alive.new_zeros(len(lost_by)).index_fill_(0, losses.members, True)
    claimed = gather(claimed, cores.members) & gather(alive, cores.segment_ids())
    return _joined(cores.where(~claimed), losses)
