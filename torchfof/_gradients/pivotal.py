"""The pivotal estimator: sampled haloes, and weightless rows for those that are one step away.

A link matters to a sum F over haloes only if it would join two groups A and B, and then
dE[F]/d(logit) = E[p (g(A + B) - g(A) - g(B))]. So A + B gets a row whose weight is zero with
gradient p, and A and B lose the same. A particle that was not kept is treated alike.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import Array, BoxSize, Particles, as_count
from torchfof._data.snapshot import Snapshot
from torchfof._finders.arguments import fof_arguments
from torchfof._finders.measure import catalog_from_groups, catalog_from_moments, group_moments
from torchfof._gradients.links import Draws, draw_links, first_order_estimate, through_links
from torchfof._ops.derivatives import carries_derivative
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.moments import Moments, moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of
from torchfof._ops.sums import segment_sum

LOW_BITS = 2**32 - 1
"""A pivot's key holds its first group in the high 32 bits, and its second in these."""


@dataclass(frozen=True)
class Pivots:
    """Absent links, or absent particles, that would change the haloes if they were present."""

    parts: RaggedLists
    """The groups that each pivot would join. A node that was not kept is a group of its own."""
    weight: Tensor


def _link_pivots(particles: Particles, draws: Draws, keys: Tensor) -> Pivots:
    parts = torch.stack([keys >> 32, keys & LOW_BITS], 1).flatten()
    weight = through_links(particles, draws, len(keys), native._pivots_backward, keys)
    return Pivots(RaggedLists(parts, 2 * torch.arange(len(keys) + 1, device=keys.device)), weight)


def _particle_pivots(draws: Draws, keys: Tensor, min_members: int) -> Pivots:
    assert draws.keep_logits is not None
    sizes = draws.sizes
    joined_size = torch.ones_like(sizes).index_add_(0, keys >> 32, gather(sizes, keys & LOW_BITS))
    chosen = (draws.groups < 0) & (joined_size >= min_members)
    nodes = chosen.nonzero()[:, 0]
    keys = torch.cat([keys[gather(chosen, keys >> 32)], (nodes << 32) | nodes]).sort().values
    offsets = torch.searchsorted(keys, torch.cat([nodes, nodes.new_tensor([len(sizes)])]) << 32)
    log_weight = softplus(draws.keep_logits[draws.particles(nodes // draws.samples)])
    return Pivots(RaggedLists(keys & LOW_BITS, offsets), log_weight - log_weight.detach())


def _find_pivots(particles: Particles, draws: Draws, min_members: int) -> list[Pivots]:
    """Finds the pivots of links and of particles, but only the kinds that need a gradient."""
    for_links = carries_derivative(particles.positions, draws.length)
    for_particles = carries_derivative(draws.keep_logits)
    if not (for_links or for_particles):
        return []
    keys = native._pivots(
        *draws.link_args, draws.groups, draws.sizes, min_members, for_links, for_particles
    )
    if not for_particles:
        return [_link_pivots(particles, draws, keys)]
    is_link = gather(draws.groups, keys >> 32) >= 0
    found = [_particle_pivots(draws, keys[~is_link], min_members)]
    return [*found, _link_pivots(particles, draws, keys[is_link])] if for_links else found


def _distinct_groups(draws: Draws, labels: Tensor) -> tuple[RaggedLists, Tensor, Tensor]:
    """Returns the members and labels of the distinct groups, and each label's index among them.

    The largest come first, which is the order in which their moments are summed fastest.
    """
    sizes = gather(draws.sizes, labels).clamp(min=1).long()
    keys, inverse = ((-sizes << 32) | labels).unique(return_inverse=True)
    distinct = keys & LOW_BITS
    members = draws.particles(native._sampled_members(draws.groups, distinct, draws.samples))
    return RaggedLists(members, offsets_of(-(keys >> 32))), distinct, inverse


def _merged(parts: Moments, rows: RaggedLists, box: Box) -> Moments:
    """Combines the moments of the parts in each row, by the law of total variance."""
    between = moments(parts.mean, parts.mass, rows, box, "positions")
    within = moments(parts.variance[:, None], parts.mass, rows, (0.0,), "positions").mean[:, 0]
    return Moments(between.mass, between.mean, between.variance + within)


def _weighted_rows(
    particles: Particles, draws: Draws, min_members: int, drawn_weight: float
) -> HaloCatalog:
    """Builds a row of `drawn_weight` for each halo that was drawn, and a row for each pivot."""
    groups, samples = draws.groups, draws.samples
    capped_min = min(min_members, len(groups) + 1)  # so that it fits in int32
    pivots = _find_pivots(particles, draws, capped_min)
    halos = (draws.sizes >= capped_min).nonzero()[:, 0]
    drawn = RaggedLists(halos, torch.arange(len(halos) + 1, device=halos.device))
    rows = RaggedLists.cat([drawn, *(pivot.parts for pivot in pivots)])

    # Each group that is part of a row is measured once, and the rows from their parts.
    parts, distinct, inverse = _distinct_groups(draws, rows.members)
    rows = RaggedLists(inverse, rows.offsets)
    row_of_part = rows.segment_ids()

    zeros = halos.new_zeros(len(halos)).double()
    weight = torch.cat([zeros, *(pivot.weight for pivot in pivots)]) / samples
    lost = segment_sum(weight[row_of_part], rows.members, len(parts))
    halo_weight = drawn_weight - gather(lost, rows.members[: len(halos)])
    weight = torch.cat([halo_weight, weight[len(halos) :]])

    size = offsets_of(gather(parts.sizes, rows.members))[rows.offsets].diff()
    first = torch.full_like(size, LOW_BITS)
    first.scatter_reduce_(0, row_of_part, gather(distinct, rows.members), "amin")
    order = (((len(groups) - size) << 32) | first).argsort(stable=True)
    rows = rows.take(order)
    spatial, kinematic = group_moments(particles, parts)
    spatial = _merged(spatial, rows, particles.box)
    if not carries_derivative(particles.masses):
        # A loss of masses alone then gets its zero gradient without a pass over all members.
        mass = spatial.mass.detach() + particles.positions[:0].sum()
        spatial = dataclasses.replace(spatial, mass=mass)
    if kinematic is not None:
        kinematic = _merged(kinematic, rows, (0.0,) * len(particles.box))
    settings = {"method": "sampled", **draws.settings, "min_members": min_members}
    catalog = catalog_from_moments(particles, gather(size, order), spatial, kinematic, settings)
    weight = first_order_estimate(gather(weight, order), particles, draws).to(catalog.weight.dtype)
    return dataclasses.replace(catalog, weight=weight, sample=gather(first, order) % samples)


def _exact_rows_first(
    particles: Particles, draws: Draws, min_members: int, sampled: HaloCatalog
) -> HaloCatalog:
    positions = particles.positions.detach()
    kept = torch.arange(len(positions), device=positions.device)
    if draws.keep_logits is not None:
        kept = kept[draws.keep_logits >= 0]
    length = draws.settings["linking_length"]
    labels = native.fof(gather(positions, kept), length, particles.box, "auto")
    groups = kept.new_full((len(positions),), -1).index_copy_(0, kept, gather(kept, labels))
    exact = catalog_from_groups(particles, groups, min_members, {})
    exact = dataclasses.replace(exact, sample=torch.full_like(exact.size, -1))
    columns = {
        name: torch.cat([getattr(exact, name), column if name == "weight" else column.detach()])
        for name, column in vars(sampled).items()
        if isinstance(column, Tensor)
    }
    settings = {**sampled.settings, "straight_through": True}
    return dataclasses.replace(sampled, **columns, settings=settings)  # type: ignore[arg-type]


def sample_halos(
    positions: Array | Snapshot,
    linking_length: float | Tensor | None = None,
    *,
    b: float | Tensor | None = None,
    alpha: float = 5.0,
    samples: int = 16,
    keep_logits: Array | None = None,
    generator: torch.Generator | None = None,
    tail: float = 1e-4,
    pairs: str = "auto",
    straight_through: bool = False,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | float | None = None,
    mask: Array | None = None,
    min_members: int = 20,
) -> HaloCatalog:
    """Haloes with random links, as weighted rows through which counts and masses differentiate.

    A pair at distance d links with probability sigmoid(alpha (1 - d^2 / linking_length^2)). For any
    g, `(catalog.weight * g(catalog)).sum()` is then unbiased for the expected sum of g over haloes,
    and so is its gradient. Always use `weight`: most rows have a weight of zero, and are there for
    its gradient. The catalog has `sample`, and no labels or members. See `find_halos` for the
    arguments that it shares.

    Args:
        positions: [N, D], or a `Snapshot` without attached types.
        linking_length, b: a number, or a tensor of one element to differentiate by.
        keep_logits: [N], each particle's log-odds of being kept in a sample.
        generator: the source of the seed, which fixes the result on any number of threads.
        tail: pairs whose chance of a link is below this never link.
        pairs: "store" lists the pairs once; "stream" searches again on each pass, in memory that
            is linear in particles and samples; "auto" stores a list unless it is long. All give
            the same result.
        straight_through: the first rows are the exact catalog, with weight 1 and `sample` -1, and
            all sampled rows have weight 0. The gradient is then a surrogate.
    """
    min_members = as_count(min_members, "min_members")
    given = fof_arguments(positions, linking_length, b, box_size, velocities, masses, mask)
    particles = given.particles
    draws = draw_links(given, alpha, samples, keep_logits, generator, tail, pairs, min_members)
    drawn_weight = 0 if straight_through else 1 / draws.samples
    sampled = _weighted_rows(particles, draws, min_members, drawn_weight)
    if straight_through:
        sampled = _exact_rows_first(particles, draws, min_members, sampled)
    return given.describe(sampled)
