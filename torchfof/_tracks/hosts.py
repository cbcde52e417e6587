"""Which FoF group each track is in, which track is a group's central, and how the others nest."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot
from torchfof._finders.matching import RANK_WEIGHTS
from torchfof._finders.votes import highest_scoring
from torchfof._ops.lookup import lookup
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather, pick
from torchfof._tracks.state import Tracks

# This many of a track's most bound particles say where it is.
TRACERS = 10
# A track with this share of the heaviest one's last mass may become the central.
CENTRAL_MASS_RATIO = 0.8


def vote(ballots: RaggedLists) -> Tensor:
    """Returns the value that wins among each list's first entries, or -1 for an empty list."""
    choices, exists = ballots.heads(TRACERS)
    weights = choices.new_tensor(RANK_WEIGHTS[:TRACERS]) * exists
    scores = ((choices[:, :, None] == choices[:, None]) * weights[:, None]).sum(2) * exists
    return torch.where(exists[:, 0], choices.gather(1, scores.argmax(1, True))[:, 0], -1)


def place(tracks: Tracks, labels: Tensor) -> tuple[Tracks, Tensor, Tensor]:
    """Returns the tracks, their groups or -1, and how many of the haloes' particles are in those.

    The sources index `labels`, which holds each particle's group or -1. A source drops what is in
    another group, or is -1 because it has vanished. A track with nothing left ends.
    """
    sources = tracks.sources.where(tracks.sources.members >= 0)
    found_in, track = gather(labels, sources.members), sources.segment_ids()
    group = vote(RaggedLists(found_in, sources.offsets))
    grouped, at_home = found_in >= 0, found_in == gather(group, track)
    together = (at_home & grouped & gather(tracks.mass > 0, track)).sum()
    tracks = dataclasses.replace(tracks, sources=sources.where(at_home | ~grouped))
    rows = tracks.sources.sizes.nonzero()[:, 0]
    return tracks.take(rows), group[rows], together


def choose_centrals(
    tracks: Tracks, group: Tensor, groups: RaggedLists, snapshot: Snapshot
) -> Tensor:
    """Returns each group's central, the slowest of its heaviest tracks, or -1 if it has none."""
    assert snapshot.velocities is not None
    # A halo that was too small for a while may come back, but a disrupted satellite may not.
    rows = ((group >= 0) & ((tracks.mass > 0) | (tracks.parent < 0))).nonzero()[:, 0]
    mass = tracks.mass[rows]
    heaviest = mass.new_zeros(len(groups)).scatter_reduce_(0, group[rows], mass, "amax")
    rows = rows[mass >= CENTRAL_MASS_RATIO * heaviest[group[rows]]]
    contested = group[rows].bincount()[group[rows]] > 1
    lists = RaggedLists.cat(
        [tracks.sources.take(rows[contested]), groups.take(group[rows][contested])]
    )
    mean = moments(snapshot.velocities, snapshot.masses, lists, (0.0,) * 3, "velocities").mean
    own, frame = mean.tensor_split(2)
    speed = mass.new_zeros(len(rows)).masked_scatter_(contested, (own - frame).norm(dim=1))
    return highest_scoring(group[rows], rows, -speed, len(groups))


def nest(tracks: Tracks, group: Tensor, centrals: Tensor) -> Tensor:
    """Returns the row of each track's parent: the last one if in its group, or the central."""
    parent = torch.where(tracks.parent >= 0, lookup(tracks.parent, tracks.number), -1)
    stays = (pick(group, parent) == group) & (group >= 0)
    return torch.where(stays, parent, pick(centrals, group)).index_fill_(0, centrals, -1)


def nearest_ancestor(parent: Tensor, wanted: Tensor) -> Tensor:
    """Returns the row of each track's first ancestor that is `wanted`, or -1."""
    while (climbing := ~pick(wanted, parent, True)).any():
        parent = torch.where(climbing, pick(parent, parent), parent)
    return parent
