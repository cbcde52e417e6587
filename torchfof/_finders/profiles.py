"""Radial profiles: many lists of particles, each sorted by distance from its center."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._ops.derivatives import carries_derivative
from torchfof._ops.library import native
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather


def _fixed_point(values: Tensor) -> tuple[Tensor, float]:
    """Converts to integers, whose sums are the same in any order, and returns their unit too."""
    unit = 2.0 ** (math.frexp(values.max().item() * len(values))[1] - 62)
    return (values / unit).long(), unit


def segment_cumsum(values: Tensor, lists: RaggedLists, segment_ids: Tensor) -> Tensor:
    """Returns the running sum of non-negative values in each list."""
    integers, unit = _fixed_point(values)
    sums = integers.cumsum(0)
    starts = lists.offsets[:-1]
    return (sums - gather(sums[starts] - integers[starts], segment_ids)).double() * unit


def exact_segment_sum(values: Tensor, lists: RaggedLists) -> Tensor:
    """Returns the sum over each list, the same in any order of addition. A list may be empty."""
    integers, unit = _fixed_point(torch.cat([values.new_zeros(1), values]).double())
    return gather(integers.cumsum(0), lists.offsets).diff().double() * unit


def segment_first_true(mask: Tensor, lists: RaggedLists) -> tuple[Tensor, Tensor]:
    """Returns each list's first true index, or else its last index, and whether any is true."""
    entries = torch.cat([mask.nonzero()[:, 0], lists.offsets[-1:]])
    first, last = entries[torch.searchsorted(entries, lists.offsets[:-1])], lists.offsets[1:] - 1
    return first.minimum(last), first <= last


def segment_argmax(values: Tensor, lists: RaggedLists, segment_ids: Tensor) -> Tensor:
    """Returns the index of each list's largest entry."""
    peak = values.new_empty(len(lists))
    peak = peak.scatter_reduce(0, segment_ids, values, "amax", include_self=False)
    return segment_first_true(values == gather(peak, segment_ids), lists)[0]


@dataclass(frozen=True)
class Profiles:
    """Sorted lists, with float64 values for each entry of `lists.members`, and no derivatives."""

    lists: RaggedLists
    segment_ids: Tensor
    """int64, the list that each entry belongs to."""
    offset: Tensor
    """[M, 3], the position relative to the list's center, in the particles' unit."""
    distance: Tensor
    mass: Tensor
    enclosed: Tensor
    """The mass within each particle's distance, including its own, in the particles' unit."""

    def up_to(self, last: Tensor) -> RaggedLists:
        """Lists the indices of each list's entries, up to and including its index in `last`."""
        entries = torch.arange(len(self.segment_ids), device=last.device)
        inside = entries <= gather(last, self.segment_ids)
        return RaggedLists(entries, self.lists.offsets).where(inside)

    def mass_up_to(self, last: Tensor, masses: Tensor) -> Tensor:
        """Returns `enclosed[last]`, with the derivative that the particles' `masses` carry."""
        if not carries_derivative(masses):
            return self.enclosed[last]
        inner = self.up_to(last)
        inner = RaggedLists(gather(self.lists.members, inner.members), inner.offsets)
        total = moments(masses[:, None], None, inner, (0.0,), "masses").mean[:, 0] * inner.sizes
        return self.enclosed[last] + (total - total.detach())

    def beyond(self, count: int) -> Tensor:
        """Flags the entries that have at least `count` others before them in their list."""
        first = gather(self.lists.offsets[:-1] + count, self.segment_ids)
        return torch.arange(len(first), device=first.device) >= first


def profiles_of(particles: Particles, around: RaggedLists, centers: Tensor) -> Profiles:
    """Sorts one or more non-empty lists by radius. The particles need masses, and no derivative."""
    positions, masses = particles.positions, particles.masses
    assert masses is not None
    members, segment_ids, offset, distance, mass = native._sort_by_radius(
        positions, masses, around.members, around.offsets, centers.double(), particles.box
    )
    lists = RaggedLists(members, around.offsets)
    enclosed = segment_cumsum(mass, lists, segment_ids)
    return Profiles(lists, segment_ids, offset, distance, mass, enclosed)
