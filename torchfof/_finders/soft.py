"""Overdensity haloes with edges so soft that their gradients follow finite differences."""

import dataclasses
import math

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_from_moments
from torchfof._finders.seeds import CORE_MEMBERS, fof_groups, scaled_b, subgroups
from torchfof._finders.spheres import threshold_of
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.moments import Moments, moments, safe_sqrt
from torchfof._ops.ragged import RaggedLists, gather, relabel_by_smallest_member, scatter_min
from torchfof._ops.soft import NORM_ORDER, SoftSpheres, points_within, soft_spheres
from torchfof._ops.sums import segment_sum
from torchfof._progress import stage

# A particle at r has the weight (1 - (r / R)^2)^2 in a halo. The window radius R is WINDOW_SCALE
# times the halo's radius with REGULARIZING_COUNT more particles. With these values, N-body haloes
# get the mass that a sharp edge gives.
WINDOW_SCALE = 2.02
REGULARIZING_COUNT = 9.0
# Groups at this b seed spheres of 200 times the mean density, and so do their denser parts at
# these fractions of it. A sphere that no seed leads to would flicker as its seed comes and goes.
B_AT_200 = 0.3
SUBGROUP_LENGTHS = (0.75, 0.75**2, 0.75**3)
# A sphere vanishes where its equations fold, at a margin of 0. Its weight fades from this margin.
FADING_MARGIN = 0.3
# A sphere whose exact margin is above this has not begun to fade.
FIRM_MARGIN = 1 - (1 - FADING_MARGIN) / 4 ** (1 / NORM_ORDER)
# A larger neighbor hides a halo wholly within the first distance, and not at all beyond the second.
# Each is a sum of the larger window radius and the smaller, with these factors. A sphere that falls
# into another jumps at about the first.
HIDDEN, CLEAR = (0.48, 0.32), (0.8, 0.75)
# Two haloes within this much of each other in ln R hide each other in part, so that nothing
# jumps when they swap rank. kMuchLarger in csrc/soft must be beyond it.
RANK_WIDTH = 1 / 3
# A seed within this many window radii of its parent, in center and radius, finds the same sphere.
MIN_SEED_SEPARATION = 0.25


def _smoothstep(t: Tensor) -> Tensor:
    t = t.clamp(0, 1)
    return t * t * (3 - 2 * t)


def _seeds(
    particles: Particles,
    length: float,
    min_members: int,
    unit_mass: float,
    regularizing_mass: float,
) -> Tensor:
    """Returns first guesses [S, 4]: each group's center, and the window radius for its mass."""
    positions, box = particles.positions, particles.box

    def windows(groups: RaggedLists) -> Tensor:
        found = moments(positions, particles.masses, groups, box, "positions")
        radius = ((found.mass[:, None] + regularizing_mass) / unit_mass) ** (1 / 3)
        return torch.cat([found.mean, radius], 1)

    # A halo fades out at half of `min_members`, and its dense part is smaller still.
    group_size, subgroup_size = (min(max(min_members // n, 2), CORE_MEMBERS) for n in (2, 3))
    groups = fof_groups(positions, length, box, group_size)
    seeds = [nearest := windows(groups)]
    for fraction in SUBGROUP_LENGTHS:
        groups, parent = subgroups(positions, groups, fraction * length, box, subgroup_size)
        outer, inner = nearest[parent], windows(groups)
        shift = minimum_image(inner[:, :3] - outer[:, :3], box).norm(dim=1)
        distinct = shift + (outer[:, 3] - inner[:, 3]) > MIN_SEED_SEPARATION * outer[:, 3]
        seeds.append(inner[distinct])
        nearest = torch.where(distinct[:, None], inner, outer)
    return torch.cat(seeds)


def _weights(spheres: SoftSpheres, min_members: int, box: Box, spacing: float) -> Tensor:
    """Returns each sphere's weight, which fades if it is small, near a fold, or hidden."""
    present = _smoothstep(spheres.count * (2 / min_members) - 1)
    present = present * _smoothstep(spheres.margin / FADING_MARGIN)
    center, radius = spheres.center, spheres.window_radius
    nearby = points_within(center, center, sum(CLEAR) * radius, box, 4 * spacing)
    rank = radius.argsort(descending=True, stable=True).argsort()
    nearby = nearby.where(rank[nearby.segment_ids()] < rank[nearby.members])
    large, small = nearby.segment_ids(), nearby.members

    # Indexing has a deterministic gradient on a GPU, and `gather` does not.
    distance = safe_sqrt(minimum_image(center[large] - center[small], box).square().sum(1))
    inner, outer = (a * radius[large] + b * radius[small] for a, b in (HIDDEN, CLEAR))
    overlap = _smoothstep((outer - distance) / (outer - inner))
    leads = _smoothstep(0.5 + (radius[large] / radius[small]).log() / (2 * RANK_WIDTH))
    hidden = torch.cat([leads * present[large], (1 - leads) * present[small]]) * overlap.repeat(2)
    log_visible = (1 - hidden).clamp(min=1e-300).log()
    return present * segment_sum(log_visible, torch.cat([small, large]), len(radius)).exp()


def _owners(nearby: RaggedLists, scaled_r: Tensor, rows: Tensor, particles: int) -> Tensor:
    """Returns the index in `rows` of the first sphere that holds each particle, or -1.

    `scaled_r` is each distance over the radius. A sphere left empty takes its innermost particle.
    """
    count = len(rows)
    rank = rows.new_full((len(nearby),), count).index_copy(0, rows, torch.arange(count).to(rows))
    rank = gather(rank, nearby.segment_ids())
    owner = rows.new_full((particles,), count)
    owner.scatter_reduce_(0, nearby.members, rank.where(scaled_r <= 1, count), "amin")
    all_entries = RaggedLists(torch.arange(len(scaled_r)).to(rows), nearby.offsets)
    taken = torch.zeros_like(owner, dtype=torch.bool)
    while (empty := owner.bincount(minlength=count + 1)[:count] == 0).any():
        entries = all_entries.take(rows[empty]).members
        entries = entries[~taken[nearby.members[entries]]]
        if not len(entries):
            break
        claims, distances = rank[entries], scaled_r[entries]
        entries = entries[distances == scatter_min(claims, distances, count)[claims]]
        innermost = nearby.members[entries]
        owner.scatter_reduce_(0, innermost, rank[entries], "amin", include_self=False)
        taken[innermost] = True
    return torch.where(owner < count, owner, -1)


def find_halos_soft(
    snapshot: Snapshot, *, definition: str = "m200b", min_members: int = 10
) -> HaloCatalog:
    """Overdensity haloes that change smoothly with the particles, on the snapshot's device.

    Use them to differentiate counts and clustering through a simulation. A halo's edge is about as
    wide as the halo, and its `weight` fades from 1 to 0 before it merges, splits or dissolves.
    **Count every row with its `weight`**, as the statistics do. All columns but `size`
    differentiate by the particles and the cosmology, once, in forward and in reverse mode.

    `mass` fills `radius` [Mpc/h, comoving] at the definition's density, bound or not. The members
    are the particles inside `radius` that no larger halo holds, and at least one.

    Args:
        snapshot: with masses, a cosmology, a scale factor and a spacing.
        definition: "m200b", "mvir" (Bryan & Norman), "m200c" or "m500c".
        min_members: haloes of fewer particles fade, and are gone at half this number.

    Raises:
        ValueError: the snapshot lacks something, or holds a value that is not finite.
    """
    particles, definition = particles_of(snapshot), as_definition(definition)
    threshold = threshold_of(snapshot, definition)
    min_members = as_count(min_members, "min_members")
    positions, masses, box = particles.positions, particles.masses, particles.box
    assert masses is not None
    particles.refuse_batch("soft haloes")

    plain, fixed = particles.detach(), threshold.detach()
    spacing, b = float(fixed.spacing), scaled_b(B_AT_200, fixed.overdensity)
    density = torch.as_tensor(threshold.density, dtype=torch.float64, device="cpu")
    unit_mass = 4 / 3 * math.pi * density / WINDOW_SCALE**3
    regularizing_mass = REGULARIZING_COUNT * density / threshold.overdensity * threshold.spacing**3
    mass_scales = float(unit_mass.detach()), float(regularizing_mass.detach())
    stage("Linking friends into seeds")
    seeds = _seeds(plain, b * spacing, min_members, *mass_scales)
    stage(f"Settling {len(seeds)} spheres")
    min_count, hiding_distance = min_members / 2, sum(HIDDEN) / 2
    limits = min_count, hiding_distance, FIRM_MARGIN
    solved, *lists, r_over_window = native._soft_spheres(
        plain.positions, plain.masses, seeds, box, *mass_scales, *limits, spacing
    )
    if any(side and (2 * solved[:, 3] > side).any() for side in box):
        raise ValueError(
            f"a soft halo reaches around the box {snapshot.box_size}; check the snapshot's "
            "spacing, or leave a thin axis open with None"
        )
    stage("Weighing the spheres")
    nearby = RaggedLists(*lists)
    spheres = soft_spheres(
        positions, masses, particles.velocities, unit_mass, regularizing_mass, solved, nearby, box
    )
    weight, radius = _weights(spheres, min_members, box, spacing), threshold.radius(spheres.mass)
    window_over_radius = (spheres.window_radius / radius).detach()
    scaled_r = r_over_window * gather(window_over_radius, nearby.segment_ids())

    rows = (weight > 1e-200).nonzero()[:, 0]
    rows = rows[solved[rows, 3].argsort(descending=True, stable=True)]
    owner = _owners(nearby, scaled_r, rows, len(positions))
    labels, members, offsets = native._group(relabel_by_smallest_member(owner), 1)
    rows = rows[owner[members[offsets[:-1]]]]
    mass = spheres.mass[rows]
    spatial = Moments(mass, spheres.center[rows], spheres.variance[rows])
    kinematic = Moments(mass, spheres.velocity[rows], spheres.velocity_variance[rows])
    settings: dict[str, Setting] = {"method": "soft", "definition": definition, "b": b}
    settings["min_members"] = min_members
    catalog = dataclasses.replace(
        catalog_from_moments(particles, offsets.diff(), spatial, kinematic, settings),
        radius=radius[rows].to(positions.dtype),
        weight=weight[rows].to(positions.dtype),
        labels=labels,
        member_index=members,
        member_offset=offsets,
    )
    return with_snapshot(catalog, snapshot)
