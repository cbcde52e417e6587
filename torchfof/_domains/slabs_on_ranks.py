"""One slab on each rank (jFoF 2.3)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.labels import Mapping, halo_rows, large_groups, smallest_linked
from torchfof._domains.slabs import Slabs
from torchfof._domains.sorting import order_of
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import gather

SAMPLE_PER_RANK = 16384


def sample_over_ranks(team: Communicator, positions: Tensor) -> Tensor:
    """Of all ranks' positions; the same on each."""
    total = int(team.reduce(torch.tensor(len(positions))))
    share = min(1 / 8, SAMPLE_PER_RANK * team.size / max(total, 1))
    count, generator = math.ceil(share * len(positions)), torch.Generator().manual_seed(team.rank)
    rows = torch.randint(max(len(positions), 1), (count,), generator=generator).to(positions.device)
    return torch.cat(team.gather(positions[rows]))


@dataclass(frozen=True)
class SlabGroups:
    """The groups in this rank's slab, and the way back to the ranks that its particles came from.

    The slab holds the particles that stayed, then those that arrived, then the ghosts.
    """

    root: Tensor
    """For each particle that the slab owns: the first in its group."""
    label: Tensor
    """At each root: the smallest ID in the whole group."""
    shared: Tensor
    """The roots of the groups that may go on in another slab."""
    stayed: Tensor
    moved: ExchangePlan

    def at_home(self, per_root: Tensor) -> Tensor:
        values, kept = gather(per_root, self.root), len(self.stayed)
        result = values.new_empty(kept + len(self.moved.rows))
        result.index_copy_(0, self.stayed, values[:kept])
        return result.index_copy_(0, self.moved.rows, self.moved.answer(values[kept:]))

    def _parts(self, team: Communicator, least: int) -> tuple[Tensor, ExchangePlan, Tensor]:
        """The roots that may be of haloes. A group's parts meet on one rank, as (label, size)."""
        sizes = self.root.bincount(minlength=len(self.label))
        roots = (sizes >= least).index_fill_(0, self.shared, True).nonzero()[:, 0]
        counted = torch.stack([self.label[roots], sizes[roots]], 1)
        post = ExchangePlan.to(team, team.rank_for(counted[:, 0]))
        return roots, post, post.send(counted)

    def halos(self, team: Communicator, least: int) -> tuple[Tensor, Mapping, Tensor]:
        """Each of this rank's particles' row or -1, each label's row, and each row's size."""
        roots, _, met = self._parts(team, least)
        row_of, size = halo_rows(torch.cat(team.gather(large_groups(met, least))))
        rows = torch.full_like(self.label, -1)
        rows.index_copy_(0, roots, row_of.get(self.label[roots], -1))
        return self.at_home(rows), row_of, size

    def members(self, team: Communicator, least: int) -> tuple[Tensor, Tensor]:
        """Those of this rank's particles that are in haloes, and their labels."""
        roots, post, met = self._parts(team, least)
        size = Mapping(*large_groups(met, least).T.contiguous()).get(met[:, 0].contiguous(), 0)
        large = torch.zeros_like(self.label, dtype=torch.uint8)
        large.index_copy_(0, gather(roots, post.rows), post.answer((size > 0).byte()))
        rows = self.at_home(large).nonzero()[:, 0]
        return rows, gather(self.at_home(self.label), rows)


def _join(team: Communicator, ghosts: ExchangePlan, roots: Tensor, label: Tensor) -> None:
    """Gives one label to all groups that share a particle; `roots` are those of the ghosts."""
    particles, copy_of = ghosts.rows.unique(return_inverse=True)

    def compare() -> tuple[Tensor, Tensor]:
        """On a particle's first rank: the label of each copy, and the least among its copies."""
        seen = ghosts.answer(label[roots])
        least = torch.empty_like(particles).scatter_reduce(
            0, copy_of, seen, "amin", include_self=False
        )
        return seen, least[copy_of]

    # One round between neighbors settles nearly all groups, so that few pairs go to everyone.
    least = team.exchange(compare()[1], ghosts.to_each, ghosts.from_each)
    label.scatter_reduce_(0, roots, least, "amin")
    pairs = torch.stack(compare(), 1)
    joined = smallest_linked(torch.cat(team.gather(pairs[pairs[:, 0] != pairs[:, 1]])))
    label[roots] = joined.get(label[roots], label[roots])


def link_slabs(
    team: Communicator, positions: Tensor, ids: Tensor, length: float, box: Box
) -> SlabGroups:
    slabs = Slabs.balanced(sample_over_ranks(team, positions), team.size, box, length)
    routes = slabs.routes(positions)
    order, counts = (
        order_of(routes.owner, team.size),
        routes.owner.bincount(minlength=team.size).tolist(),
    )
    before, stayed, after = order.tensor_split(
        [sum(counts[: team.rank]), sum(counts[: team.rank + 1])]
    )
    counts[team.rank] = 0
    moved = ExchangePlan(team, torch.cat([before, after]), counts)
    # The owner gets a ghost too, which joins its original and so stands for that one's group.
    ghosts = ExchangePlan.to(
        team, torch.cat([routes.host, routes.owner[routes.ghost]]), routes.ghost.repeat(2)
    )
    del routes
    sizes = [len(stayed), sum(moved.from_each), sum(ghosts.from_each)]

    def in_slab(values: Tensor) -> Tensor:
        whole = values.new_empty(sum(sizes), *values.shape[1:])
        parts = whole.split(sizes)
        torch.index_select(values, 0, stayed, out=parts[0])
        moved.send(values, parts[1])
        ghosts.send(values, parts[2])
        return whole

    here, owned = in_slab(positions), sum(sizes[:2])
    root = native.fof(here, length, box, "auto")
    del here
    own_ids = in_slab(ids)
    label = own_ids.scatter_reduce(0, root, own_ids, "amin")
    _join(team, ghosts, root[owned:], label)
    return SlabGroups(root[:owned], label, root[owned:], stayed, moved)
