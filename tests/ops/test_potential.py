"""The operators of csrc/bound, each against a sum or a search over all pairs."""

import pytest
import torch
from direct_potential import direct_potential
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchfof import _C
from torchfof._ops.library import native
from torchfof._ops.potential import bodies_of, potential
from torchfof._ops.ragged import RaggedLists, offsets_of

OPEN = (0.0, 0.0, 0.0)


def cusp(count):
    return torch.randn(count, 3) * torch.rand(count, 1) ** 1.5


def lists_of(*sizes):
    return RaggedLists(torch.randperm(sum(sizes)), offsets_of(torch.tensor(sizes)))


def on(device, lists):
    return RaggedLists(lists.members.to(device), lists.offsets.to(device))


def ascents(positions, device="cpu"):
    lists = on(device, lists_of(len(positions)))
    bodies = bodies_of(positions.to(device), None, lists, OPEN, 0.01)
    order, links = native._denser_neighbors(bodies.data, bodies.offsets)
    return bodies.data[:, :3].cpu().double(), order.cpu().long(), links.cpu().long()


@pytest.mark.parametrize(
    ("dtype", "softening", "box"),
    [(torch.float32, 0.001, OPEN), (torch.float64, 0.1, (20.0, 20.0, 0.0))],
)
def test_the_potential_is_that_of_a_direct_sum(device, dtype, softening, box):
    lists = lists_of(700, 1, 2, 16, 17, 33, 100)
    positions, masses = cusp(869).to(dtype), 1e45 * torch.rand(869, dtype=torch.float64)
    wrapped = torch.where(torch.tensor(box) > 0, positions % 20, positions)
    found = potential(wrapped.to(device), masses.to(device), on(device, lists), box, softening)
    parts = lists.members.split(lists.sizes.tolist())
    wanted = torch.cat([direct_potential(positions[p], masses[p], softening) for p in parts])
    torch.testing.assert_close(found.cpu(), wanted, rtol=0.015, atol=0)
    assert (found.cpu() / wanted - 1)[:700].square().mean().sqrt() < 0.003


def test_a_potential_does_not_depend_on_other_lists_or_on_the_device(device):
    lists, positions = lists_of(50, 300, 70), cusp(420)
    together = potential(positions.to(device), None, on(device, lists), OPEN, 0.01)
    alone = potential(positions, None, lists.take(torch.tensor([1])), OPEN, 0.01)
    assert torch.equal(together[50:350].cpu(), alone)


@pytest.mark.parametrize("name", _C.instruction_sets()[1:])
def test_instruction_sets_agree(name):
    bodies = bodies_of(cusp(1500), None, lists_of(1477, 23), OPEN, 0.01)
    given, before = (bodies.data, bodies.offsets), _C.instruction_set()
    depths, (_, links) = native._potentials(*given), native._denser_neighbors(*given)
    _C.use_instruction_set(name)
    try:
        other_depths, (_, other_links) = (
            native._potentials(*given),
            native._denser_neighbors(*given),
        )
    finally:
        _C.use_instruction_set(before)
    fused = name != "portable"
    torch.testing.assert_close(other_depths, depths, rtol=0 if fused else 1e-5, atol=0)
    assert (other_links != links).float().mean() <= (0 if fused else 0.01)


def test_the_order_is_that_of_the_density_and_links_lead_to_the_nearest_denser(device):
    x, order, links = ascents(cusp(600), device)
    distance = torch.cdist(x, x)
    low, high = torch.zeros(600, 1), torch.full((600, 1), 1e3)
    for _ in range(24):
        h = (low + high) / 2
        full = (1 - (distance / h) ** 2).clamp(min=0).pow(5).sum(1, keepdim=True) > 5.45
        low, high = torch.where(full, low, h), torch.where(full, h, high)
    steps = h[order, 0].log()
    assert (steps.cummax(0).values - steps).quantile(0.9) < 0.1

    rank = order.argsort()
    nearest = distance.masked_fill(rank[None] >= rank[:, None], torch.inf).topk(2, largest=False)
    assert torch.equal(links[links >= 0], nearest.indices[links >= 0])
    assert (links >= 0)[nearest.values < 0.6 * h].all()
    assert (links < 0)[nearest.values > 0.8 * h].all()


def test_candidates_are_the_smaller_regions_at_each_saddle():
    clumps = [(300, 0.0, 1.0), (120, 2.0, 0.3), (40, 2.2, 0.02), (60, -2.0, 0.2)]
    _, order, links = ascents(torch.cat([cusp(n) * size + at for n, at, size in clumps]))
    offsets = torch.tensor([0, 520])
    first, parent, height = native._candidates(order.int(), links.int(), offsets, 20).tolist()
    found = {name: set() for name in range(520) if height[name] >= 0}
    for entry, name in enumerate(first):
        while name >= 0:
            found[name].add(entry)
            name = parent[name]

    def regions(entries):
        rows, columns = (links[entries] >= 0).nonzero().T
        graph = coo_array(
            ([1] * len(rows), (entries[rows], links[entries[rows], columns])), (520,) * 2
        )
        return torch.from_numpy(connected_components(graph, directed=False)[1])

    wanted = [torch.arange(520)]
    last = regions(order)
    wanted += [(last == k).nonzero()[:, 0] for k in last.bincount().argsort()[:-1]]
    for k in (links[order] >= 0).all(1).nonzero()[:, 0].tolist():
        labels = regions(order[:k])
        one, other = labels[links[order[k]]]
        if one != other:
            wanted.append(min(((labels == side).nonzero()[:, 0] for side in (one, other)), key=len))
    wanted = [part.tolist() for part in wanted if len(part) >= 20]
    assert len(wanted) >= 4
    assert max(height) >= 2
    assert sorted(map(sorted, found.values())) == sorted(wanted)


def test_coincident_particles_take_no_quadratic_time():
    count = 200_000  # whose pairs would take minutes
    positions, lists = torch.zeros(count, 3), lists_of(count)
    depth = potential(positions, None, lists, OPEN, 1.0)
    torch.testing.assert_close(depth, torch.full_like(depth, 1 - count), rtol=1e-3, atol=0)
    assert (ascents(positions)[2][2:] >= 0).all()


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-12])
def test_the_leaves_of_a_tight_clump_overlap_few_others(device, width):
    """A walk opens every leaf that overlaps its own, so these overlaps count its work."""
    count = 4096
    clump = width * torch.randn(count - 16, 3, dtype=torch.float64)
    outliers = torch.randn(8, 3, dtype=torch.float64)
    positions, lists = torch.cat([clump, outliers, -outliers]), lists_of(count)
    bodies = bodies_of(positions.to(device), None, on(device, lists), OPEN, 0.01)
    assert torch.equal(bodies.indices.sort().values.cpu(), torch.arange(count))
    assert torch.equal(bodies.indices.cpu(), bodies_of(positions, None, lists, OPEN, 0.01).indices)
    low, high = bodies.data[:, :3].cpu().view(-1, 16, 3).aminmax(dim=1)
    overlaps = ((low[:, None] <= high) & (low <= high[:, None])).all(2).sum(1)
    assert overlaps.median() < 20  # of 256


@pytest.mark.parametrize(
    ("mass", "softening"), [(-1.0, 0.1), (torch.nan, 0.1), (torch.inf, 0.1), (1.0, 1e-12)]
)
def test_bodies_out_of_range_are_refused(device, mass, softening):
    masses = torch.tensor([1.0, 1.0, mass], device=device)
    with pytest.raises(ValueError, match="finite masses"):
        potential(cusp(3).to(device), masses, on(device, lists_of(3)), OPEN, softening)


def test_links_that_lead_nowhere_are_refused():
    order, offsets = torch.arange(3).int(), torch.tensor([0, 3])
    for link in (2, 3):
        links = torch.tensor([[-1, -1], [link, -1], [0, 1]]).int()
        with pytest.raises(ValueError, match="earlier entry"):
            native._candidates(order, links, offsets, 1)
