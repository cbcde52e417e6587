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
from torchfof._gradients.links import Draws, draw_links, estimated, through_links
from torchfof._ops.derivatives import carries_derivative
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.moments import Moments, moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of
from torchfof._ops.sums import segment_sum

SECOND = 2**32 - 1
"""The bits of a pivot's key that name its second group."""


@dataclass(frozen=True)
class Pivots:
    parts: RaggedLists
    """The groups that each would join. A node that was not kept is a group of its own."""
    weight: Tensor


def _link_pivots(particles: Particles, draws: Draws, keys: Tensor) -> Pivots:
    parts = torch.stack([keys >> 32, keys & SECOND], 1).flatten()
    weight = through_links(particles, draws, len(keys), native._pivots_backward, keys)
    return Pivots(RaggedLists(parts, 2 * torch.arange(len(keys) + 1, device=keys.device)), weight)


def _particle_pivots(draws: Draws, keys: Tensor, least: int) -> Pivots:
    assert draws.keep_logits is not None
    sizes = draws.sizes
    joined = torch.ones_like(sizes).index_add_(0, keys >> 32, gather(sizes, keys & SECOND))
    chosen = (draws.groups < 0) & (joined >= least)
    nodes = chosen.nonzero()[:, 0]
    keys = torch.cat([keys[gather(chosen, keys >> 32)], (nodes << 32) | nodes]).sort().values
    offsets = torch.searchsorted(keys, torch.cat([nodes, nodes.new_tensor([len(sizes)])]) << 32)
    reach = softplus(draws.keep_logits[draws.particles(nodes // draws.samples)])
    return Pivots(RaggedLists(keys & SECOND, offsets), reach - reach.detach())


def _find_pivots(particles: Particles, draws: Draws, least: int) -> list[Pivots]:
    """Only those that a gradient will pass through."""
    of_links = carries_derivative(particles.positions, draws.length)
    of_particles = carries_derivative(draws.keep_logits)
    if not (of_links or of_particles):
        return []
    keys = native._pivots(*draws.model, draws.groups, draws.sizes, least, of_links, of_particles)
    if not of_particles:
        return [_link_pivots(particles, draws, keys)]
    is_link = gather(draws.groups, keys >> 32) >= 0
    found = [_particle_pivots(draws, keys[~is_link], least)]
    return [*found, _link_pivots(particles, draws, keys[is_link])] if of_links else found


def _parts(draws: Draws, named: Tensor) -> tuple[RaggedLists, Tensor, Tensor]:
    """The particles and the name of each group in `named`, once, and which of these each entry is.

    The largest come first, which is the order in which their moments are summed fastest.
    """
    sizes = gather(draws.sizes, named).clamp(min=1).long()
    keys, places = ((-sizes << 32) | named).unique(return_inverse=True)
    names = keys & SECOND
    members = draws.particles(native._sampled_members(draws.groups, names, draws.samples))
    return RaggedLists(members, offsets_of(-(keys >> 32))), names, places


def _merged(parts: Moments, rows: RaggedLists, box: Box) -> Moments:
    between = moments(parts.mean, parts.mass, rows, box, "positions")
    within = moments(parts.variance[:, None], parts.mass, rows, (0.0,), "positions").mean[:, 0]
    return Moments(between.mass, between.mean, between.variance + within)


def _weighted_rows(particles: Particles, draws: Draws, least: int, share: float) -> HaloCatalog:
    """`share` is the weight of a halo that was drawn."""
    groups, samples = draws.groups, draws.samples
    reachable = min(least, len(groups) + 1)  # so that it fits the sizes' type
    pivots = _find_pivots(particles, draws, reachable)
    halos = (draws.sizes >= reachable).nonzero()[:, 0]
    drawn = RaggedLists(halos, torch.arange(len(halos) + 1, device=halos.device))
    rows = RaggedLists.cat([drawn, *(pivot.parts for pivot in pivots)])

    # Each group that is part of a row is measured once, and the rows from their parts.
    parts, names, places = _parts(draws, rows.members)
    rows = RaggedLists(places, rows.offsets)
    row_of_part = rows.segment_ids()

    weight = (
        torch.cat([halos.new_zeros(len(halos)).double(), *(p.weight for p in pivots)]) / samples
    )
    lost = segment_sum(weight[row_of_part], rows.members, len(parts))
    weight = torch.cat([share - gather(lost, rows.members[: len(halos)]), weight[len(halos) :]])

    size = offsets_of(gather(parts.sizes, rows.members))[rows.offsets].diff()
    first = torch.full_like(size, SECOND)
    first.scatter_reduce_(0, row_of_part, gather(names, rows.members), "amin")
    order = (((len(groups) - size) << 32) | first).argsort(stable=True)
    rows = rows.take(order)
    in_space, in_velocity = group_moments(particles, parts)
    in_space = _merged(in_space, rows, particles.box)
    if not carries_derivative(particles.masses):
        # A loss of masses alone then gets its zero gradient without a pass over all members.
        mass = in_space.mass.detach() + particles.positions[:0].sum()
        in_space = dataclasses.replace(in_space, mass=mass)
    catalog = catalog_from_moments(
        particles,
        gather(size, order),
        in_space,
        in_velocity and _merged(in_velocity, rows, (0.0,) * len(particles.box)),
        {"method": "sampled", **draws.settings, "min_members": least},
    )
    weight = estimated(gather(weight, order), particles, draws).to(catalog.weight.dtype)
    return dataclasses.replace(catalog, weight=weight, sample=gather(first, order) % samples)


def _exact_rows_first(
    particles: Particles, draws: Draws, least: int, sampled: HaloCatalog
) -> HaloCatalog:
    positions = particles.positions.detach()
    kept = torch.arange(len(positions), device=positions.device)
    if draws.keep_logits is not None:
        kept = kept[draws.keep_logits >= 0]
    labels = native.fof(
        gather(positions, kept), draws.settings["linking_length"], particles.box, "auto"
    )
    groups = kept.new_full((len(positions),), -1).index_copy_(0, kept, gather(kept, labels))
    exact = catalog_from_groups(particles, groups, least, {})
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
    least = as_count(min_members, "min_members")
    given = fof_arguments(
        positions,
        linking_length,
        b,
        box_size=box_size,
        velocities=velocities,
        masses=masses,
        mask=mask,
    )
    particles = given.particles
    draws = draw_links(given, alpha, samples, keep_logits, generator, tail, pairs, least)
    sampled = _weighted_rows(particles, draws, least, 0 if straight_through else 1 / draws.samples)
    if straight_through:
        sampled = _exact_rows_first(particles, draws, least, sampled)
    return given.describe(sampled)
