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

# A group of this share of `min_members` is a halo if leftovers this many spacings away fill it up.
SEED_SHARE, FILL_REACH = 0.8, 0.4
# A group centered within this many radii of a larger one is a part of that.
PART_REACH = 1.1
# For sums of probabilities, as fitted to the training boxes of pm-m200b: the members of a seed, the
# reach of a part, the least probability that counts, and how many spacings from a seed it may lie.
SEED_MEMBERS, DIFFUSE_PART_REACH, FAINT, SUM_REACH = 8, 1.4, 0.02, 0.4
# The labels have no halo below 25 members, so sums fall short near that size. This many members,
# added in the fourth power, make up for it.
FLOOR = 24


@dataclass(frozen=True)
class Grouping:
    """The defaults hold for weights that say nothing.

    Attributes:
        b: the linking length of the candidates, in the whole box's spacings.
        masses: "members" adds up the masses of a halo's candidates. "probabilities" adds up those
            of the particles around it, each times its probability.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    b: float = 0.17
    masses: str = "members"

    def __post_init__(self) -> None:
        if not 0 < self.b <= 1:
            raise ValueError(f"b must lie between 0 and 1, not {self.b}")
        if self.masses not in MASSES:
            raise ValueError(f"masses must be members or probabilities, not {self.masses}")


def _are_parts(centers: Tensor, radii: Tensor, reach: float, box: Box) -> Tensor:
    """Groups come largest first. Those within a factor of two in mass search as one class."""
    is_part, begin = torch.zeros_like(radii, dtype=torch.bool), 0
    for count in (3 * radii.log2()).floor().unique_consecutive(return_counts=True)[1].tolist():
        larger, rest = centers[begin : begin + count], centers[begin + count :]
        nearest = native._nearest(larger, rest, box, reach * radii[begin].item())
        distance = minimum_image(rest - larger[nearest], box).norm(dim=1)
        is_part[begin + count :] |= distance < reach * radii[begin : begin + count][nearest]
        begin += count
    return is_part


@dataclass(frozen=True)
class Search:
    positions: Tensor
    box: Box
    spacing: float
    overdensity: float

    def groups(
        self, rows: Tensor, b: float, least: int, reach: float
    ) -> tuple[RaggedLists, Tensor]:
        """Among these particles; and whether each group is a part of a larger one."""
        found = fof_groups(gather(self.positions, rows), b * self.spacing, self.box, least)
        found = RaggedLists(gather(rows, found.members), found.offsets)
        centers = moments(self.positions, None, found, self.box, "positions").mean
        radii = self.spacing * (found.sizes / (4 / 3 * math.pi * self.overdensity)) ** (1 / 3)
        return found, _are_parts(centers, radii, reach, self.box)

    def nearest(self, groups: RaggedLists, rows: Tensor, reach: float = math.inf) -> Tensor:
        """For each of these particles, the group of the nearest member within `reach`, or -1."""
        points = gather(self.positions, groups.members), gather(self.positions, rows)
        nearest = native._nearest(*points, self.box, reach * self.spacing)
        return torch.where(nearest < 0, -1, groups.segment_ids()[nearest])


def _outside(groups: RaggedLists, flags: Tensor) -> Tensor:
    return flags.index_fill(0, groups.members, False).nonzero()[:, 0]


def _by_members(search: Search, chance: Tensor, b: float, least: int) -> tuple[Tensor, RaggedLists]:
    """Each particle's halo or -1, and each halo's linked particles. Every candidate gets one."""
    candidate = chance > 0.5
    seeds, is_part = search.groups(
        candidate.nonzero()[:, 0], b, math.ceil(SEED_SHARE * least), PART_REACH
    )
    sizes, short = seeds.sizes, (seeds.sizes < least).nonzero()[:, 0]
    if len(short):
        group = search.nearest(seeds.take(short), _outside(seeds, candidate), FILL_REACH)
        sizes[short] += group[group >= 0].bincount(minlength=len(short))
    linked = seeds.take(((sizes >= least) & ~is_part).nonzero()[:, 0])
    halo, left = linked.labels(len(chance)), _outside(linked, candidate)
    if len(linked):
        halo[left] = search.nearest(linked, left)
    return halo, linked


def _by_probabilities(
    search: Search, chance: Tensor, b: float, least: int
) -> tuple[Tensor, RaggedLists]:
    """As `_by_members`. A halo takes as many of the likeliest particles near it as it expects."""
    seeds, is_part = search.groups(
        (chance > 0.5).nonzero()[:, 0], b, min(SEED_MEMBERS, least), DIFFUSE_PART_REACH
    )
    linked = seeds.take((~is_part).nonzero()[:, 0])
    halo, left = linked.labels(len(chance)), _outside(linked, chance > FAINT)
    if not len(linked):
        return halo, linked
    halo[left] = search.nearest(linked, left, SUM_REACH)
    rows = (halo >= 0).nonzero()[:, 0]
    rows = gather(rows, gather(chance, rows).argsort(descending=True, stable=True))
    group, order = gather(halo, rows).sort(stable=True)
    around = RaggedLists(gather(rows, order), offsets_of(group.bincount()))
    # A sum is a mean over worlds with and without the halo, which exists if its best member does.
    sums = (
        exact_segment_sum(gather(chance, around.members), around) / chance[around.first_members()]
    )
    ends = around.offsets[:-1] + ((sums**4 + FLOOR**4) ** 0.25).round().long()
    taken = torch.arange(len(group), device=group.device) < gather(ends, group)
    return around.where(taken).labels(len(chance)), linked


MASSES = {"members": _by_members, "probabilities": _by_probabilities}
