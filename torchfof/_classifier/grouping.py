"""How a classifier's candidates become haloes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._finders.profiles import exact_segment_sum
from torchfof._finders.seeds import fof_groups
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

# A group of this fraction of `min_members` is a halo if candidates within so many spacings fill it.
SEED_FRACTION, FILL_DISTANCE = 0.8, 0.4
# A group centered within this many radii of a larger one is a fragment of that one.
FRAGMENT_RADII = 1.1
# For sums of probabilities, as fitted to twins of the reference runs: the size of a seed, the
# radii for fragments, the lowest probability that counts, and its spacings from a seed at most.
SEED_MEMBERS, DIFFUSE_FRAGMENT_RADII, MIN_PROBABILITY, SUM_DISTANCE = 8, 1.4, 0.02, 0.4
# The labels have no halo below 25 members, so sums fall short near that size. This many members,
# added in the fourth power, make up for it.
SIZE_FLOOR = 24


@dataclass(frozen=True)
class Grouping:
    """The settings that turn candidates into haloes. The defaults serve weights that store none.

    Attributes:
        b: the linking length of the candidates, in the whole box's spacings.
        masses: "members" adds up the masses of a halo's candidates. "probabilities" adds up those
            of the particles around it, each times its probability. "paper" is "members" as
            Maiti et al. have it, without the rules for small groups and fragments.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    b: float = 0.17
    masses: str = "members"

    def __post_init__(self) -> None:
        if not 0 < self.b <= 1:
            raise ValueError(f"b must lie between 0 and 1, not {self.b}")
        if self.masses not in MASS_METHODS:
            raise ValueError(
                f"the grouping is one of {', '.join(MASS_METHODS)}, not {self.masses!r}"
            )


def _find_fragments(centers: Tensor, radii: Tensor, reach: float, box: Box) -> Tensor:
    """Flags the groups inside larger ones. They come largest first, and search in mass octaves."""
    is_fragment, begin = torch.zeros_like(radii, dtype=torch.bool), 0
    for count in (3 * radii.log2()).floor().unique_consecutive(return_counts=True)[1].tolist():
        larger, rest = centers[begin : begin + count], centers[begin + count :]
        nearest = native._nearest(larger, rest, box, reach * radii[begin].item())
        distance = minimum_image(rest - larger[nearest], box).norm(dim=1)
        is_fragment[begin + count :] |= distance < reach * radii[begin : begin + count][nearest]
        begin += count
    return is_fragment


@dataclass(frozen=True)
class GroupFinder:
    """Links and assigns subsets of the particles. `spacing` is in the units of `positions`."""

    positions: Tensor
    box: Box
    spacing: float
    overdensity: float

    def linked(self, indices: Tensor, b: float, min_members: int) -> RaggedLists:
        """The FoF groups among these particles."""
        found = fof_groups(gather(self.positions, indices), b * self.spacing, self.box, min_members)
        return RaggedLists(gather(indices, found.members), found.offsets)

    def centers(self, groups: RaggedLists) -> Tensor:
        return moments(self.positions, None, groups, self.box, "positions").mean

    def groups(
        self, indices: Tensor, b: float, min_members: int, reach: float
    ) -> tuple[RaggedLists, Tensor]:
        """The FoF groups among these particles, and whether each is a fragment of a larger one."""
        found = self.linked(indices, b, min_members)
        radii = self.spacing * (found.sizes / (4 / 3 * math.pi * self.overdensity)) ** (1 / 3)
        return found, _find_fragments(self.centers(found), radii, reach, self.box)

    def nearest(self, groups: RaggedLists, indices: Tensor, reach: float = math.inf) -> Tensor:
        """For each of these particles, the group of the nearest member within `reach`, or -1."""
        points = gather(self.positions, groups.members), gather(self.positions, indices)
        nearest = native._nearest(*points, self.box, reach * self.spacing)
        return torch.where(nearest < 0, -1, groups.segment_ids()[nearest])


def _ungrouped(groups: RaggedLists, flags: Tensor) -> Tensor:
    return flags.index_fill(0, groups.members, False).nonzero()[:, 0]


def _by_members(
    finder: GroupFinder, probability: Tensor, b: float, min_members: int
) -> tuple[Tensor, RaggedLists]:
    """Assigns all candidates. Returns each particle's halo or -1, and the linked particles."""
    candidate = probability > 0.5
    seeds, is_fragment = finder.groups(
        candidate.nonzero()[:, 0], b, math.ceil(SEED_FRACTION * min_members), FRAGMENT_RADII
    )
    sizes, short = seeds.sizes, (seeds.sizes < min_members).nonzero()[:, 0]
    if len(short):
        group = finder.nearest(seeds.take(short), _ungrouped(seeds, candidate), FILL_DISTANCE)
        sizes[short] += group[group >= 0].bincount(minlength=len(short))
    linked = seeds.take(((sizes >= min_members) & ~is_fragment).nonzero()[:, 0])
    halo, unlinked = linked.labels(len(probability)), _ungrouped(linked, candidate)
    if len(linked):
        halo[unlinked] = finder.nearest(linked, unlinked)
    return halo, linked


def _by_probabilities(
    finder: GroupFinder, probability: Tensor, b: float, min_members: int
) -> tuple[Tensor, RaggedLists]:
    """Gives each halo as many of its likeliest particles as their probabilities add up to."""
    seeds, is_fragment = finder.groups(
        (probability > 0.5).nonzero()[:, 0],
        b,
        min(SEED_MEMBERS, min_members),
        DIFFUSE_FRAGMENT_RADII,
    )
    linked = seeds.take((~is_fragment).nonzero()[:, 0])
    halo, unlinked = (
        linked.labels(len(probability)),
        _ungrouped(linked, probability > MIN_PROBABILITY),
    )
    if not len(linked):
        return halo, linked
    halo[unlinked] = finder.nearest(linked, unlinked, SUM_DISTANCE)
    indices = (halo >= 0).nonzero()[:, 0]
    indices = gather(indices, gather(probability, indices).argsort(descending=True, stable=True))
    group, order = gather(halo, indices).sort(stable=True)
    nearby = RaggedLists(gather(indices, order), offsets_of(group.bincount()))
    # Condition the expected size on the halo's existence, which is that of its likeliest member.
    sums = exact_segment_sum(gather(probability, nearby.members), nearby)
    sums = sums / probability[nearby.first_members()]
    ends = nearby.offsets[:-1] + ((sums**4 + SIZE_FLOOR**4) ** 0.25).round().long()
    taken = torch.arange(len(group), device=group.device) < gather(ends, group)
    return nearby.where(taken).labels(len(probability)), linked


def _by_nearest_center(
    finder: GroupFinder, probability: Tensor, b: float, min_members: int
) -> tuple[Tensor, RaggedLists]:
    """As in Maiti et al., each large group is a halo, and the rest join the nearest center."""
    candidate = probability > 0.5
    linked = finder.linked(candidate.nonzero()[:, 0], b, min_members)
    halo, unlinked = linked.labels(len(probability)), _ungrouped(linked, candidate)
    if len(linked):
        centers = finder.centers(linked).to(finder.positions.dtype)
        halo[unlinked] = native._nearest(centers, gather(finder.positions, unlinked), finder.box)
    return halo, linked


MASS_METHODS = {
    "members": _by_members,
    "probabilities": _by_probabilities,
    "paper": _by_nearest_center,
}
