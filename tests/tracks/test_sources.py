"""The rules for a track's particles, on lists that are small enough to work out by hand."""

import dataclasses

import torch

from torchfof._ops.ragged import RaggedLists, offsets_of
from torchfof._tracks.hosts import place
from torchfof._tracks.sources import next_sources
from torchfof._tracks.state import Tracks


def ragged(*lists):
    sizes = torch.tensor([len(members) for members in lists])
    return RaggedLists(torch.tensor([x for each in lists for x in each]), offsets_of(sizes))


def unpacked(lists):
    return [part.tolist() for part in lists.members.split(lists.sizes.tolist())]


def tracks_with(*sources):
    mass = torch.ones(len(sources), dtype=torch.float64)
    return dataclasses.replace(Tracks.new(len(sources)), mass=mass, sources=ragged(*sources))


def test_the_tracers_vote_and_particles_in_other_groups_are_dropped():
    # The weights are 1, 0.5, 0.41, 0.37, ..., and none from the eleventh particle on.
    labels = torch.tensor([0, 1, 1, 1, -1] + [2, 3, 3] + [-1] * 10 + [4] * 30)
    tracks = tracks_with([0, 1, -1, 2, 3, 4], [5, 6, 7], range(8, 48), [-1])
    placed, group, together = place(tracks, labels)
    assert (group.tolist(), together) == ([1, 2, -1], 4)
    assert unpacked(placed.sources) == [[1, 2, 3, 4], [5], list(range(8, 18))]


def test_a_source_keeps_its_latest_losses_but_no_tracer_of_another():
    # The satellite has lost six. Its host holds 9 as a tracer, and 11 as an ordinary member.
    tracks = tracks_with(range(9), [20, 21, 30, 9, 11, 25, 22, 23])
    lost_by = torch.full((31,), -1).index_fill_(0, torch.tensor([30, 9, 11, 25, 22, 23]), 1)
    found = next_sources(tracks, ragged(range(13), [21, 20]), lost_by, torch.tensor([True, True]))
    assert unpacked(found) == [[*range(11), 12], [21, 20, 30, 11, 25, 22]]
