"""Many lists of particles, each from its center outwards."""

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
    """Whole numbers, in whose parallel sums the order cannot matter, and their unit."""
    unit = 2.0 ** (math.frexp(values.max().item() * len(values))[1] - 62)
    return (values / unit).long(), unit


def segment_cumsum(values: Tensor, lists: RaggedLists, rows: Tensor) -> Tensor:
    """Within each list, of values that are not negative."""
    steps, unit = _fixed_point(values)
    sums = steps.cumsum(0)
    starts = lists.offsets[:-1]
    return (sums - gather(sums[starts] - steps[starts], rows)).double() * unit


def exact_segment_sum(values: Tensor, lists: RaggedLists) -> Tensor:
    """As the last of `segment_cumsum`, but a list may be empty."""
    steps, unit = _fixed_point(torch.cat([values.new_zeros(1), values]).double())
    return gather(steps.cumsum(0), lists.offsets).diff().double() * unit


def segment_first_true(flags: Tensor, lists: RaggedLists) -> tuple[Tensor, Tensor]:
    """Per list, the place of its first flagged entry or else its last, and whether it has one."""
    places = torch.cat([flags.nonzero()[:, 0], lists.offsets[-1:]])
    first, last = places[torch.searchsorted(places, lists.offsets[:-1])], lists.offsets[1:] - 1
    return first.minimum(last), first <= last


def segment_argmax(values: Tensor, lists: RaggedLists, rows: Tensor) -> Tensor:
    """Per list, the place of its largest entry."""
    most = values.new_empty(len(lists)).scatter_reduce(0, rows, values, "amax", include_self=False)
    return segment_first_true(values == gather(most, rows), lists)[0]


@dataclass(frozen=True)
class Profiles:
    """Tensors have an entry for each of `lists.members`, and no derivative. Floats are float64."""

    lists: RaggedLists
    rows: Tensor
    offset: Tensor
    distance: Tensor
    mass: Tensor
    enclosed: Tensor
    """The mass up to and with each particle."""

    def up_to(self, last: Tensor) -> RaggedLists:
        """The places of each list, as far as its place in `last`."""
        places = torch.arange(len(self.rows), device=last.device)
        return RaggedLists(places, self.lists.offsets).where(places <= gather(last, self.rows))

    def mass_up_to(self, last: Tensor, masses: Tensor) -> Tensor:
        """`enclosed[last]`, with the derivative that the particles' `masses` carry."""
        if not carries_derivative(masses):
            return self.enclosed[last]
        inner = self.up_to(last)
        inner = RaggedLists(gather(self.lists.members, inner.members), inner.offsets)
        total = moments(masses[:, None], None, inner, (0.0,), "masses").mean[:, 0] * inner.sizes
        return self.enclosed[last] + (total - total.detach())

    def beyond(self, places: int) -> Tensor:
        """Flags the entries with at least so many before them in their list."""
        first = gather(self.lists.offsets[:-1] + places, self.rows)
        return torch.arange(len(first), device=first.device) >= first


def profiles_of(particles: Particles, around: RaggedLists, centers: Tensor) -> Profiles:
    """The particles have masses and no derivative. There are lists, and none is empty."""
    assert particles.masses is not None
    members, rows, offset, distance, mass = native._outwards(
        particles.positions,
        particles.masses,
        around.members,
        around.offsets,
        centers.double(),
        particles.box,
    )
    lists = RaggedLists(members, around.offsets)
    return Profiles(lists, rows, offset, distance, mass, segment_cumsum(mass, lists, rows))
