"""The `spheres` input: where a particle lies, and how fast it moves, in the nearest bound sphere.

Only the members of large enough FoF groups are looked at; the others are plainly alone.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import Particles
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.peeling import PeelingRound, peel
from torchfof._finders.profiles import exact_segment_sum
from torchfof._finders.seeds import fof_groups
from torchfof._finders.spheres import Spheres, Threshold, counting_threshold
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of
from torchfof._progress import in_stages

DETAILS = 21
# The labels' haloes have 25 members or more. Spheres a little short of that are still in doubt.
LIMIT, LEAST = 25, 20
# A particle is plainly in a core within this share of the radius and of the escape energy, in a
# sphere of more than so many members.
CORE, CORE_ENERGY, CORE_MEMBERS = 0.7, 0.7, 60
# Groups are worked through in batches of about so many particles, which fit a CPU's cache.
BATCH = {"cpu": 200_000, "cuda": 50_000_000}
ASSUMED: dict[str, Any] = {"cosmology": Cosmology(0.31865, 0.68135), "scale_factor": 1.0}


@dataclass(frozen=True)
class _Seen:
    """Spheres, and those of their particles that are in doubt."""

    members: Tensor
    """Per sphere, as are the next three."""
    around: Tensor
    """The particles that it was chosen from."""
    depths: Tensor
    """[S, 2], `_depth` at the 12th and the 35th particle."""
    doubtful: Tensor
    offset: Tensor
    """Per particle, as is the rest."""
    velocity: Tensor
    depth: Tensor
    energy: Tensor
    member: Tensor


def _depth(spheres: Spheres, threshold: Threshold, places: Tensor) -> Tensor:
    """Above 0 where the bound matter within a particle's distance is dense enough."""
    radius = threshold.radius(gather(spheres.held, places).float() + 0.5)
    return (radius / (gather(spheres.profiles.distance, places).float() + 0.05 * radius)).log()


def _details(seen: _Seen, threshold: Threshold) -> Tensor:
    """[M, DETAILS]. Each step that decides a label also comes as a sharp ramp."""
    lists = RaggedLists(
        torch.arange(len(seen.depth), device=seen.depth.device), offsets_of(seen.doubtful)
    )
    rows, small = lists.segment_ids(), seen.members <= CORE_MEMBERS
    radii = threshold.radius(seen.members.float() + 1)
    radius, distance = gather(radii, rows), seen.offset.norm(dim=1)

    # A small sphere's members depend on its center, so a second one shows how firm they are.
    weights = (1 - (distance / radius / 0.8).square()).clamp(min=1e-20)
    filled = RaggedLists(lists.members, lists.offsets.unique_consecutive())
    shift = radii.new_zeros(len(lists), 3)
    shift[seen.doubtful > 0] = moments(seen.offset, weights, filled, (0.0,) * 3, "x").mean.float()
    shift *= small[:, None]
    distances = distance, (seen.offset - gather(shift, rows)).norm(dim=1)
    edge, bound = threshold.radius(radii.new_tensor(LIMIT)), seen.energy < 1
    counts = (
        exact_segment_sum(bound * ((1 - d / edge) / 0.08).sigmoid(), lists) for d in distances
    )
    sizes = [
        (count / (LIMIT - 0.5) + 0.04).log()
        for count in (seen.members, *(count.where(small, CORE_MEMBERS) for count in counts))
    ]
    of_sphere = [*sizes, *((size / 0.15).tanh() for size in sizes), *seen.depths.T]
    of_sphere += [(seen.around / (seen.members + 1)).log(), shift.norm(dim=1) / radii]
    own = [(d / radius + 0.02).log() for d in distances]
    own += [2.5 * seen.depth, (seen.energy.nan_to_num(50).clamp(max=50) + 0.02).log() / 3]
    own += [*((values / 0.1).tanh() for values in own), seen.member.float()]
    orbit = (threshold.gravity * (seen.members + 10) / threshold.radius(seen.members + 10)).sqrt()
    outward = (seen.velocity * seen.offset).sum(1) / (distance + 1e-6 * radius)
    own += [(speed / gather(orbit, rows)).asinh() for speed in (outward, seen.velocity.norm(dim=1))]
    shared = gather(torch.stack([values.float() for values in of_sphere], 1), rows)
    return torch.cat([shared, torch.stack(own).T], 1)


def _view(
    layers: Iterator[PeelingRound], threshold: Threshold, index: Tensor, pruned: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """As `sphere_channels`. A particle is seen from the sphere that it lies deepest in."""
    nearest = torch.full_like(index, math.inf, dtype=torch.float64)
    row, cores = torch.full_like(index, -1), []
    parts: list[tuple[Tensor, ...]] = []
    for layer in layers:
        spheres, sizes, lists = layer.spheres, layer.members.sizes, layer.spheres.lists
        assert spheres.energy is not None
        assert spheres.velocity is not None
        rows = spheres.profiles.rows
        reach = spheres.profiles.distance / gather(threshold.radius(sizes.double() + 1), rows)
        large = (sizes > CORE_MEMBERS) & pruned
        core = (reach < CORE) & (spheres.energy < CORE_ENERGY) & gather(large, rows)
        places = ((reach < gather(nearest, lists.members)) & ~core).nonzero()[:, 0]
        seen, before = gather(lists.members, places), sum(len(part[-1]) for part in parts)
        nearest.index_copy_(0, seen, gather(reach, places))
        row.index_copy_(0, seen, torch.arange(before, before + len(seen), device=seen.device))
        cores.append(gather(lists.members, core.nonzero()[:, 0]))
        row.index_fill_(0, cores[-1], -1)
        marks = (
            lists.offsets[:-1, None] + lists.sizes[:, None].minimum(row.new_tensor([12, 35])) - 1
        )
        parts.append(
            (
                sizes,
                lists.sizes,
                _depth(spheres, threshold, marks.flatten()).view(-1, 2),
                torch.searchsorted(places, lists.offsets).diff(),
                gather(spheres.profiles.offset, places).float(),
                gather(spheres.velocity, places).float(),
                _depth(spheres, threshold, places),
                gather(spheres.energy, places).float(),
                gather(spheres.member, places),
            )
        )
    doubtful = (row >= 0).nonzero()[:, 0]
    details = _details(_Seen(*map(torch.cat, zip(*parts, strict=True))), threshold)
    return torch.cat(cores), doubtful, gather(details, gather(row, doubtful))


def _batches(groups: RaggedLists, positions: Tensor) -> list[Tensor]:
    """The groups of each slab."""
    order = gather(positions, groups.first_members())[:, 0].argsort(stable=True)
    batch = groups.sizes[order].cumsum(0) // BATCH[positions.device.type]
    counts = batch.unique_consecutive(return_counts=True)[1].tolist()
    return [chosen.sort().values for chosen in order.split(counts)]


def _threshold(snapshot: Snapshot, definition: str, spacing: float) -> Threshold:
    lacking = {name: value for name, value in ASSUMED.items() if getattr(snapshot, name) is None}
    if lacking:
        warnings.warn(
            f"the snapshot has no {' and no '.join(lacking)}, so the classifier assumes "
            f"{', '.join(map(str, lacking.values()))}; add your own with dataclasses.replace",
            stacklevel=5,
        )
    return counting_threshold(dataclasses.replace(snapshot, **lacking), definition, spacing)


def sphere_channels(
    snapshot: Snapshot, definition: str, spacing: float, length: float, pruned: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of the particles that are plainly in a core, of those in doubt, and their details.

    Links of `length` tell groups from particles that are alone. Unless `pruned`, cores are in
    doubt too.
    """
    positions, velocities, box = snapshot.positions, snapshot.velocities, particles_of(snapshot).box
    assert velocities is not None
    threshold = _threshold(snapshot, definition, spacing)
    groups = fof_groups(positions, length, box, LEAST)
    found = [(groups.members[:0], groups.members[:0], positions.new_empty(0, DETAILS).float())]
    for chosen in in_stages("Growing spheres", _batches(groups, positions)):
        batch = groups.take(chosen)
        rows = batch.members
        own = [gather(positions, rows).float(), gather(velocities, rows).float()]
        particles = Particles(own[0], own[1], torch.ones_like(own[0][:, 0]), box, None, len(rows))
        inner = RaggedLists(torch.arange(len(rows), device=rows.device), batch.offsets)
        layers = peel(particles, threshold, inner, length, LEAST)
        cores, doubtful, details = _view(layers, threshold, inner.members, pruned)
        found.append((gather(rows, cores), gather(rows, doubtful), details))
    cores, doubtful, details = map(torch.cat, zip(*found, strict=True))
    return cores, doubtful, details
