"""Friends-of-friends with one slab on each rank, as in section 2.3 of the jFoF paper.

1. Cut the box into slabs that hold equal shares of a sample of the positions.
2. Send each particle to its slab, and as a ghost to the slabs within a linking length below it.
3. Link each slab on its own, and label each group with its smallest ID.
4. Copies of one particle give merge pairs of labels. Merge them, so each group has one label.
5. Count the members of each label, and send the results back to where the particles came from.

`link_slabs` does steps 1 to 4, and `SlabGroups` step 5. `catalog_on_ranks` then sums the haloes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.labels import LabelMap, halo_rows, large_groups, merge_labels
from torchfof._domains.slabs import Slabs
from torchfof._domains.sorting import radix_argsort
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import gather

SAMPLE_PER_RANK = 16384


def sample_over_ranks(comm: Communicator, positions: Tensor) -> Tensor:
    """Returns a random sample of all ranks' positions, the same on every rank."""
    total = int(comm.all_reduce(torch.tensor(len(positions))))
    share = min(1 / 8, SAMPLE_PER_RANK * comm.size / max(total, 1))
    count, generator = math.ceil(share * len(positions)), torch.Generator().manual_seed(comm.rank)
    index = torch.randint(max(len(positions), 1), (count,), generator=generator)
    return torch.cat(comm.all_gather(positions[index.to(positions.device)]))


@dataclass(frozen=True)
class SlabGroups:
    """The groups in this rank's slab, and the way back to the ranks that its particles came from.

    The slab holds the particles that stayed, then those that arrived, then the ghosts.
    """

    root: Tensor
    """For each particle that the slab owns, the index of the first particle of its group."""
    label: Tensor
    """At the index of each root, the smallest ID in the whole group, over all slabs."""
    ghost_roots: Tensor
    """The roots of the groups that may continue in another slab."""
    stayed: Tensor
    moved: ExchangePlan

    def to_source_ranks(self, per_root: Tensor) -> Tensor:
        values, kept = gather(per_root, self.root), len(self.stayed)
        result = values.new_empty(kept + len(self.moved.rows))
        result.index_copy_(0, self.stayed, values[:kept])
        return result.index_copy_(0, self.moved.rows, self.moved.send_back(values[kept:]))

    def _count_members(
        self, comm: Communicator, min_members: int
    ) -> tuple[Tensor, ExchangePlan, Tensor]:
        """Sends (label, size) of each possible halo to its label's rank. Also returns the roots."""
        sizes = self.root.bincount(minlength=len(self.label))
        roots = (sizes >= min_members).index_fill_(0, self.ghost_roots, True).nonzero()[:, 0]
        counted = torch.stack([self.label[roots], sizes[roots]], 1)
        plan = ExchangePlan.to_ranks(comm, comm.rank_for(counted[:, 0]))
        return roots, plan, plan.send(counted)

    def halos(self, comm: Communicator, min_members: int) -> tuple[Tensor, LabelMap, Tensor]:
        """Returns each particle's catalog row or -1, each label's row, and each row's size."""
        roots, _, label_counts = self._count_members(comm, min_members)
        all_halos = torch.cat(comm.all_gather(large_groups(label_counts, min_members)))
        row_of_label, size = halo_rows(all_halos)
        rows = torch.full_like(self.label, -1)
        rows.index_copy_(0, roots, row_of_label.get(self.label[roots], -1))
        return self.to_source_ranks(rows), row_of_label, size

    def members(self, comm: Communicator, min_members: int) -> tuple[Tensor, Tensor]:
        """Returns the indices of this rank's particles that are in haloes, and their labels."""
        roots, plan, label_counts = self._count_members(comm, min_members)
        size_of_label = LabelMap(*large_groups(label_counts, min_members).T.contiguous())
        size = size_of_label.get(label_counts[:, 0].contiguous(), 0)
        large = torch.zeros_like(self.label, dtype=torch.uint8)
        large.index_copy_(0, gather(roots, plan.rows), plan.send_back((size > 0).byte()))
        members = self.to_source_ranks(large).nonzero()[:, 0]
        return members, gather(self.to_source_ranks(self.label), members)


def _merge_across_slabs(
    comm: Communicator, ghosts: ExchangePlan, roots: Tensor, label: Tensor
) -> None:
    """Gives one label to all groups that share a particle. `roots` are those of the ghosts."""
    particles, copy_of = ghosts.rows.unique(return_inverse=True)

    def compare_copies() -> tuple[Tensor, Tensor]:
        """Returns the label of each copy of a particle, and the smallest among its copies."""
        seen = ghosts.send_back(label[roots])
        smallest = torch.empty_like(particles)
        smallest = smallest.scatter_reduce(0, copy_of, seen, "amin", include_self=False)
        return seen, smallest[copy_of]

    # One round between neighbors settles nearly all groups, so that few pairs go to everyone.
    smallest = comm.exchange(compare_copies()[1], ghosts.send_counts, ghosts.recv_counts)
    label.scatter_reduce_(0, roots, smallest, "amin")
    pairs = torch.stack(compare_copies(), 1)
    merged = merge_labels(torch.cat(comm.all_gather(pairs[pairs[:, 0] != pairs[:, 1]])))
    label[roots] = merged.get(label[roots], label[roots])


def link_slabs(
    comm: Communicator, positions: Tensor, ids: Tensor, linking_length: float, box: Box
) -> SlabGroups:
    # Step 1: cut the slabs.
    slabs = Slabs.balanced(sample_over_ranks(comm, positions), comm.size, box, linking_length)
    assigned = slabs.assign(positions)

    # Step 2: plan the exchange of particles and of ghosts.
    order = radix_argsort(assigned.owner, comm.size)
    counts = assigned.owner.bincount(minlength=comm.size).tolist()
    start = sum(counts[: comm.rank])
    before, stayed, after = order.tensor_split([start, start + counts[comm.rank]])
    counts[comm.rank] = 0
    moved = ExchangePlan(comm, torch.cat([before, after]), counts)
    # The owner gets a ghost too, which joins its original and so stands for that one's group.
    ghost_ranks = torch.cat([assigned.ghost_slab, assigned.owner[assigned.ghost]])
    ghosts = ExchangePlan.to_ranks(comm, ghost_ranks, assigned.ghost.repeat(2))
    del assigned
    sizes = [len(stayed), sum(moved.recv_counts), sum(ghosts.recv_counts)]

    def in_slab(values: Tensor) -> Tensor:
        whole = values.new_empty(sum(sizes), *values.shape[1:])
        parts = whole.split(sizes)
        torch.index_select(values, 0, stayed, out=parts[0])
        moved.send(values, parts[1])
        ghosts.send(values, parts[2])
        return whole

    # Step 3: link the slab, and label its groups.
    root = native.fof(in_slab(positions), linking_length, box, "auto")
    slab_ids, owned = in_slab(ids), sum(sizes[:2])
    label = slab_ids.scatter_reduce(0, root, slab_ids, "amin")

    # Step 4: merge the labels.
    _merge_across_slabs(comm, ghosts, root[owned:], label)
    return SlabGroups(root[:owned], label, root[owned:], stayed, moved)
