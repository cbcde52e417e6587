"""The `spheres` input: where a particle lies, and how fast it moves, in the nearest bound sphere.

Only members of FoF groups are selected. The channel `region` is -1 for the other particles, 0 for
selected ones, and 1 for those that a pruned network leaves out because they lie in a halo's core.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfof._classifier.interface import InputContext
from torchfof._classifier.motion import checked_velocities
from torchfof._classifier.validity import with_assumed_background
from torchfof._data.inputs import Particles
from torchfof._data.snapshot import particles_of
from torchfof._finders.peeling import PeelingRound, peel
from torchfof._finders.profiles import exact_segment_sum
from torchfof._finders.seeds import fof_groups
from torchfof._finders.spheres import Spheres, Threshold, threshold_from_density
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of
from torchfof._progress import in_stages

_COUNTS = ("members", "inner_count", "recentered_count")
_BOUNDARIES = ("radius", "recentered_radius", "overdensity", "energy")
DETAIL_NAMES = (
    *(f"{form}_{name}" for form in ("log", "step") for name in _COUNTS),
    *("overdensity_at_12", "overdensity_at_35", "log_candidates", "center_shift"),
    *(f"{form}_{name}" for form in ("log", "step") for name in _BOUNDARIES),
    *("is_member", "radial_velocity", "speed"),
)
# The labels' haloes have 25 members or more. Groups a little short of that are searched too.
LABEL_MIN_MEMBERS, GROUP_MIN_MEMBERS = 25, 20
# A core lies within these fractions of the radius and escape energy, in a sphere above this size.
CORE_RADIUS, CORE_ENERGY, CORE_MEMBERS = 0.7, 0.7, 60
# Groups are worked through in batches of about so many particles, which fit a CPU's cache.
BATCH = {"cpu": 200_000, "cuda": 50_000_000}


class _Selection(NamedTuple):
    """S spheres (the first four fields), and their selected particles, sphere after sphere."""

    sizes: Tensor
    candidate_counts: Tensor
    inner_overdensity: Tensor
    """[S, 2], `_log_overdensity` at the 12th and the 35th particle from the center."""
    selected_counts: Tensor
    offset: Tensor
    velocity: Tensor
    log_overdensity: Tensor
    energy: Tensor
    is_member: Tensor


def _log_overdensity(spheres: Spheres, threshold: Threshold, indices: Tensor) -> Tensor:
    """About a third of the log of the bound density inside a particle, over the threshold."""
    radius = threshold.radius(gather(spheres.held, indices).float() + 0.5)
    return (radius / (gather(spheres.profiles.distance, indices).float() + 0.05 * radius)).log()


def _details(selection: _Selection, threshold: Threshold) -> dict[str, Tensor]:
    """The detail channels. Each quantity that decides a label also comes as a smoothed step."""
    sizes, offset, velocity = selection.sizes, selection.offset, selection.velocity
    indices = torch.arange(len(offset), device=offset.device)
    lists = RaggedLists(indices, offsets_of(selection.selected_counts))
    sphere, small = lists.segment_ids(), sizes <= CORE_MEMBERS
    radii = threshold.radius(sizes.float() + 1)
    radius, distance = gather(radii, sphere), offset.norm(dim=1)

    # A small sphere's members depend on its center, so a second center shows how robust they are.
    weights = (1 - (distance / radius / 0.8).square()).clamp(min=1e-20)
    filled = RaggedLists(indices, lists.offsets.unique_consecutive())
    shift = radii.new_zeros(len(lists), 3)
    shift[lists.sizes > 0] = moments(offset, weights, filled, (0.0,) * 3, "x").mean.float()
    shift *= small[:, None]
    distances = distance, (offset - gather(shift, sphere)).norm(dim=1)
    edge, bound = threshold.radius(radii.new_tensor(LABEL_MIN_MEMBERS)), selection.energy < 1
    inside = (bound * ((1 - d / edge) / 0.08).sigmoid() for d in distances)
    counts = [exact_segment_sum(part, lists).where(small, CORE_MEMBERS) for part in inside]
    per_sphere = {
        "overdensity_at_12": selection.inner_overdensity[:, 0],
        "overdensity_at_35": selection.inner_overdensity[:, 1],
        "log_candidates": (selection.candidate_counts / (sizes + 1)).log(),
        "center_shift": shift.norm(dim=1) / radii,
    }
    for name, count in zip(_COUNTS, (sizes, *counts), strict=True):
        log_count = (count / (LABEL_MIN_MEMBERS - 0.5) + 0.04).log()
        per_sphere |= {f"log_{name}": log_count, f"step_{name}": (log_count / 0.15).tanh()}

    orbital_speed = (threshold.gravity * (sizes + 10) / threshold.radius(sizes + 10)).sqrt()
    radial_velocity = (velocity * offset).sum(1) / (distance + 1e-6 * radius)
    channels = {
        "log_radius": (distance / radius + 0.02).log(),
        "log_recentered_radius": (distances[1] / radius + 0.02).log(),
        "log_overdensity": 2.5 * selection.log_overdensity,
        "log_energy": (selection.energy.nan_to_num(50).clamp(max=50) + 0.02).log() / 3,
        "is_member": selection.is_member.float(),
        "radial_velocity": (radial_velocity / gather(orbital_speed, sphere)).asinh(),
        "speed": (velocity.norm(dim=1) / gather(orbital_speed, sphere)).asinh(),
    }
    channels |= {f"step_{name}": (channels[f"log_{name}"] / 0.1).tanh() for name in _BOUNDARIES}
    return channels | {name: gather(values.float(), sphere) for name, values in per_sphere.items()}


def _batch_channels(
    rounds: Iterator[PeelingRound], threshold: Threshold, sites: Tensor, pruned: bool
) -> dict[str, Tensor]:
    """The "cores" and "selected" among `sites`, with details from the sphere of smallest r / R."""
    min_scaled_radius = torch.full_like(sites, math.inf, dtype=torch.float64)
    detail_row, cores = torch.full_like(sites, -1), []
    parts: list[_Selection] = []
    for peeled in rounds:
        spheres, sizes, lists = peeled.spheres, peeled.members.sizes, peeled.spheres.lists
        assert spheres.energy is not None
        assert spheres.velocity is not None
        sphere = spheres.profiles.segment_ids
        scaled_radius = spheres.profiles.distance / gather(
            threshold.radius(sizes.double() + 1), sphere
        )
        large = (sizes > CORE_MEMBERS) & pruned
        core = (
            (scaled_radius < CORE_RADIUS) & (spheres.energy < CORE_ENERGY) & gather(large, sphere)
        )
        indices = ((scaled_radius < gather(min_scaled_radius, lists.members)) & ~core).nonzero()[
            :, 0
        ]
        particles, before = gather(lists.members, indices), sum(len(part[-1]) for part in parts)
        min_scaled_radius.index_copy_(0, particles, gather(scaled_radius, indices))
        detail_row.index_copy_(
            0, particles, torch.arange(before, before + len(particles), device=particles.device)
        )
        cores.append(gather(lists.members, core.nonzero()[:, 0]))
        detail_row.index_fill_(0, cores[-1], -1)
        ranks = lists.sizes[:, None].minimum(detail_row.new_tensor([12, 35]))
        ranked = lists.offsets[:-1, None] + ranks - 1
        parts.append(
            _Selection(
                sizes,
                lists.sizes,
                _log_overdensity(spheres, threshold, ranked.flatten()).view(-1, 2),
                torch.searchsorted(indices, lists.offsets).diff(),
                gather(spheres.profiles.offset, indices).float(),
                gather(spheres.velocity, indices).float(),
                _log_overdensity(spheres, threshold, indices),
                gather(spheres.energy, indices).float(),
                gather(spheres.member, indices),
            )
        )
    selected = (detail_row >= 0).nonzero()[:, 0]
    details = _details(_Selection(*map(torch.cat, zip(*parts, strict=True))), threshold)
    detail_row = gather(detail_row, selected)
    details = {name: gather(values, detail_row) for name, values in details.items()}
    return details | {"cores": gather(sites, torch.cat(cores)), "selected": gather(sites, selected)}


def _batches(groups: RaggedLists, positions: Tensor) -> list[Tensor]:
    """Splits the groups into slabs along x, and returns the group indices of each."""
    order = gather(positions, groups.first_members())[:, 0].argsort(stable=True)
    batch = groups.sizes[order].cumsum(0) // BATCH[positions.device.type]
    counts = batch.unique_consecutive(return_counts=True)[1].tolist()
    return [chosen.sort().values for chosen in order.split(counts)]


def sphere_channels(context: InputContext) -> dict[str, Tensor]:
    snapshot, site, pruned = context.snapshot, context.lattice.site, context.architecture.pruned
    linking_length = context.architecture.group_b * context.length_unit
    positions, velocities = snapshot.positions, checked_velocities(snapshot)
    box = particles_of(snapshot).box
    threshold = threshold_from_density(
        with_assumed_background(snapshot),
        context.definition,
        1 / context.lattice.spacing**3,
        context.lattice.spacing,
    )
    groups = fof_groups(positions, linking_length, box, GROUP_MIN_MEMBERS)
    empty = dict.fromkeys(DETAIL_NAMES, positions[:0, 0].float())
    parts = [empty | {"cores": site[:0], "selected": site[:0]}]
    for group_indices in in_stages("Growing spheres", _batches(groups, positions)):
        batch = groups.take(group_indices)
        x, v = (gather(values, batch.members).float() for values in (positions, velocities))
        particles = Particles(x, v, torch.ones_like(x[:, 0]), box, None, len(x))
        lists = RaggedLists(torch.arange(len(x), device=x.device), batch.offsets)
        rounds = peel(particles, threshold, lists, linking_length, GROUP_MIN_MEMBERS)
        parts.append(_batch_channels(rounds, threshold, gather(site, batch.members), pruned))
    channels = {name: torch.cat([part.pop(name) for part in parts]) for name in list(parts[0])}
    region = torch.full_like(site, -1, dtype=torch.float32).index_fill_(0, channels["selected"], 0)
    return channels | {"region": region.index_fill_(0, channels.pop("cores"), 1)}
