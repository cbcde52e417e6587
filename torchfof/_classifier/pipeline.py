"""CNN+FoF: classify, link the candidates, and share out those left over."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import as_count, as_positive
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_of, group_moments, measure
from torchfof._finders.profiles import list_sums
from torchfof._finders.seeds import groups_of
from torchfof._finders.spheres import overdensity_of
from torchfof._io.atomic import PathLike
from torchfof._ops.derivatives import detached
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.lists import Lists, by_smallest_member, offsets_of, pick
from torchfof._ops.moments import moments
from torchfof._stages import stage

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
class _Search:
    positions: Tensor
    box: Box
    spacing: float
    overdensity: float

    def groups(self, rows: Tensor, b: float, least: int, reach: float) -> tuple[Lists, Tensor]:
        """Among these particles; and whether each group is a part of a larger one."""
        found = groups_of(pick(self.positions, rows), b * self.spacing, self.box, least)
        found = Lists(pick(rows, found.members), found.offsets)
        centers = moments(self.positions, None, found, self.box, "positions").mean
        radii = self.spacing * (found.sizes / (4 / 3 * math.pi * self.overdensity)) ** (1 / 3)
        return found, _are_parts(centers, radii, reach, self.box)

    def rims(self, groups: Lists) -> Lists:
        """Without the inner members of large groups, to which nothing outside is nearest."""
        shape, rows = moments(self.positions, None, groups, self.box, "positions"), groups.rows()
        offset = pick(self.positions, groups.members) - pick(shape.mean.to(self.positions), rows)
        inner = torch.where(groups.sizes > 50, 0.9 * shape.variance.sqrt(), 0).to(offset)
        return groups.where(minimum_image(offset, self.box).norm(dim=1) >= pick(inner, rows))

    def nearest(self, groups: Lists, rows: Tensor, reach: float = math.inf) -> Tensor:
        """For each of these particles, the group of the nearest member within `reach`, or -1."""
        points = pick(self.positions, groups.members), pick(self.positions, rows)
        nearest = native._nearest(*points, self.box, reach * self.spacing)
        return torch.where(nearest < 0, -1, groups.rows()[nearest])


def _outside(groups: Lists, flags: Tensor) -> Tensor:
    return flags.index_fill(0, groups.members, False).nonzero()[:, 0]


def _by_members(search: _Search, chance: Tensor, b: float, least: int) -> tuple[Tensor, Lists]:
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
        halo[left] = search.nearest(search.rims(linked), left)
    return halo, linked


def _by_probabilities(
    search: _Search, chance: Tensor, b: float, least: int
) -> tuple[Tensor, Lists]:
    """As `_by_members`. A halo takes as many of the likeliest particles near it as it expects."""
    seeds, is_part = search.groups(
        (chance > 0.5).nonzero()[:, 0], b, min(SEED_MEMBERS, least), DIFFUSE_PART_REACH
    )
    linked = seeds.take((~is_part).nonzero()[:, 0])
    halo, left = linked.labels(len(chance)), _outside(linked, chance > FAINT)
    if not len(linked):
        return halo, linked
    halo[left] = search.nearest(search.rims(linked), left, SUM_REACH)
    rows = (halo >= 0).nonzero()[:, 0]
    rows = pick(rows, pick(chance, rows).argsort(descending=True, stable=True))
    group, order = pick(halo, rows).sort(stable=True)
    around = Lists(pick(rows, order), offsets_of(group.bincount()))
    # A sum is a mean over worlds with and without the halo, which exists if its best member does.
    sums = list_sums(pick(chance, around.members), around) / chance[around.first_members()]
    ends = around.offsets[:-1] + ((sums**4 + FLOOR**4) ** 0.25).round().long()
    taken = torch.arange(len(group), device=group.device) < pick(ends, group)
    return around.where(taken).labels(len(chance)), linked


def halos_among(
    snapshot: Snapshot,
    chance: Tensor,
    b: float,
    least: int,
    definition: str,
    masses: str = "members",
) -> HaloCatalog:
    """From each particle's probability of being in a halo."""
    assert snapshot.spacing is not None
    particles = particles_of(snapshot)
    overdensity = float(overdensity_of(snapshot.detach(), definition))
    spacing = float(detached(snapshot.spacing))
    search = _Search(detached(particles.positions), particles.box, spacing, overdensity)
    share_out = _by_members if masses == "members" else _by_probabilities
    halo, linked = share_out(search, chance, b, least)
    settings: dict[str, Setting] = {"method": "cnn", "b": b, "definition": definition}
    at_rest = dataclasses.replace(particles, velocities=None)
    whole = measure(at_rest, by_smallest_member(halo), least, settings | {"masses": masses})

    # Leftovers may lie far away, so they count for the mass and not for the place or the shape.
    linked = linked.take(halo[whole._lists().first_members()])
    core = group_moments(particles, linked)
    shape = vars(catalog_of(particles, linked.sizes, *core, {}))
    names = "position", "velocity", "rms_radius", "velocity_dispersion"
    return with_snapshot(
        dataclasses.replace(whole, **{name: shape[name] for name in names}), snapshot
    )


def halos_of(
    snapshot: Snapshot, classifier: Classifier, chance: Tensor, b: float | None, least: int
) -> HaloCatalog:
    """From the classifier's prediction, in the way that its weights carry."""
    own = classifier._grouping()
    catalog = halos_among(snapshot, chance, b or own.b, least, classifier.definition, own.masses)
    settings = {**catalog.settings, "weights": classifier.info.get("name", "")}
    return dataclasses.replace(catalog, settings=settings)


def find_halos_cnn(
    snapshot: Snapshot,
    classifier: Classifier | PathLike,
    *,
    b: float | None = None,
    min_members: int = 25,
) -> HaloCatalog:
    """Haloes among the particles that a classifier picks, on the snapshot's device.

    The particles with a probability above 0.5 are linked into groups. The weights say how these
    become haloes. With "m200b" and "mvir", each picked particle joins the halo with the nearest
    linked one. With "pm-m200b", a halo takes as many of the likeliest particles near it as their
    probabilities add up to. `mass` and `size` count all members, and the other columns describe the
    linked ones. Gradients hold the membership fixed.

    Args:
        snapshot: a periodic cube with velocities, whose IDs count through a lattice.
        classifier: from `load_classifier`, or what that takes.
        b: the linking length, in the whole box's spacings. By default the weights' own, which is
            0.17 unless they were trained with another.

    Raises:
        ValueError: the IDs form no lattice, or the snapshot lacks an input.

    Warns:
        ParticleMeshWarning: the weights were trained on another kind of run.
    """
    b = None if b is None else as_positive(detached(b), "b")
    least = as_count(min_members, "min_members")
    model = classifier if isinstance(classifier, Classifier) else load_classifier(classifier)
    particles_of(snapshot)  # names a wrong type
    stage("Classifying particles")
    chance = model.predict(snapshot.detach())
    stage("Linking the halo particles")
    return halos_of(snapshot, model, chance, b, least)
