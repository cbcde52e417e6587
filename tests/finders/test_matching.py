"""`match_halos`, against a count in dictionaries and against GADGET-4's descendants."""

import collections
import dataclasses

import h5py
import numpy as np
import pytest
import torch

import torchfof

EXTREMES = [0, -1, 2**63 - 1, -(2**63), 2**32, 2**32 - 1]


def catalog_of(lists, ranks=None, device="cpu"):
    size = torch.tensor([len(ids) for ids in lists], dtype=torch.int64)
    ones = torch.ones(len(lists))

    def flat(parts):
        return torch.tensor([int(x) for part in parts for x in part], dtype=torch.int64)

    return torchfof.HaloCatalog(
        size=size,
        mass=ones,
        position=torch.zeros(len(lists), 3),
        rms_radius=ones,
        weight=ones,
        member_ids=flat(lists),
        member_offset=torch.cat([size.new_zeros(1), size.cumsum(0)]),
        member_rank=None if ranks is None else flat(ranks),
    ).to(device)


def oracle(lists, ranks, later):
    row_of = {id_: row for row, ids in reversed(list(enumerate(later))) for id_ in ids}
    found = []
    for row, ids in enumerate(lists):
        votes = collections.Counter()
        for place, id_ in enumerate(ids):
            if id_ in row_of and (ranks is None or ranks[row][place] < 16):
                votes[row_of[id_]] += 1 if ranks is None else 1 / (1 + ranks[row][place] ** 0.5)
        found.append(min(votes, key=lambda k: (-round(votes[k], 9), k), default=-1))
    return found


@pytest.mark.parametrize("ranked", [False, True])
@pytest.mark.parametrize("stride", [1, 2**40, None])
def test_against_a_count(device, ranked, stride):
    rng = np.random.default_rng(0)
    pool = np.arange(3000) * stride if stride else rng.integers(-(2**63), 2**63 - 1, 3000)
    pool = np.unique(np.append(pool, EXTREMES))

    def split(ids, count):
        return [
            part.tolist() for part in np.split(ids, np.sort(rng.integers(len(ids), size=count)))
        ]

    lists = split(rng.permutation(pool), 150)
    later = split(rng.permutation(pool)[:1500], 12)
    later += [later[3], EXTREMES]
    ranks = [rng.permutation(len(ids)) for ids in lists] if ranked else None
    found = torchfof.match_halos(catalog_of(lists, ranks, device), catalog_of(later, None, device))
    assert (found.dtype, found.device.type) == (torch.int64, device.type)
    assert found.tolist() == oracle(lists, ranks, later)
    assert len(set(found.tolist())) > 8
    assert -1 in found.tolist()


def test_a_stripped_core_outvotes_its_envelope(device):
    ids = list(range(100))
    later = catalog_of([ids[10:], ids[:10]], device=device)
    assert torchfof.match_halos(catalog_of([ids], [ids], device), later).tolist() == [1]
    assert torchfof.match_halos(catalog_of([ids], None, device), later).tolist() == [0]


def test_empty_catalogs(device):
    none, two = catalog_of([], [], device), catalog_of([[1], [2, 3]], [[0], [0, 1]], device)
    assert torchfof.match_halos(none, two).tolist() == []
    assert torchfof.match_halos(two, none).tolist() == [-1, -1]


def test_real_haloes_in_another_order(sample):
    order = torch.randperm(len(sample)).to(sample.positions.device)
    names = "positions", "velocities", "masses", "ids"
    shuffled = dataclasses.replace(sample, **{n: getattr(sample, n)[order] for n in names})
    halos, others = torchfof.find_halos(sample), torchfof.find_halos(shuffled)
    torch.testing.assert_close(others.position[torchfof.match_halos(halos, others)], halos.position)


def test_refusals():
    halos = torchfof.find_halos(torchfof.sample_snapshot())
    for changes, message in [
        ({"member_ids": None}, "the other catalog has no IDs"),
        ({"member_ids": halos.member_ids // 2}, "several particles have the ID"),
        ({"size": halos.size[:3]}, "do not fit its rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchfof.match_halos(halos, dataclasses.replace(halos, **changes))
    with pytest.raises(TypeError, match="load_catalog"):
        torchfof.match_halos("halos.hdf5", halos)


def ranked(lists, device="cpu"):
    return catalog_of(lists, [range(len(ids)) for ids in lists], device)


def branches(early, late):
    return torchfof.match_halos(early, late, main_branches=True).tolist()


def test_main_branches_follow_haloes_that_swap_cores(device):
    host, satellite, stripped = (list(range(n, m)) for n, m in [(0, 900), (900, 999), (999, 1200)])
    early = ranked([host, satellite, stripped], device)
    late = [satellite[:16] + host[16:] + stripped[30:], host[:16] + satellite[16:], stripped[:30]]
    assert torchfof.match_halos(early, ranked(late, device)).tolist() == [1, 0, 2]
    assert branches(early, ranked(late, device)) == [0, 1, 2]


def test_a_halo_whose_core_is_in_no_halo_goes_on():
    early, late = (
        ranked([range(100), range(100, 150)]),
        ranked([[*range(16, 100), *range(116, 150)]]),
    )
    assert torchfof.match_halos(early, late).tolist() == [-1, -1]
    assert branches(early, late) == [0, 0]


def test_a_lost_halo_merges_into_its_neighbor_and_not_into_a_fragment():
    others = [range(n, n + 300) for n in (1000, 2000, 3000)]
    early = catalog_of([range(250), *others])
    late = catalog_of([range(12), [*range(12, 20), *others[0]], *others[1:]])
    assert torchfof.match_halos(early, late).tolist() == [0, 1, 2, 3]
    assert branches(early, late) == [1, 1, 2, 3]


@pytest.mark.parametrize("main_branches", [False, True])
@pytest.mark.parametrize("flagged", [False, True])
def test_gas_neither_votes_nor_is_looked_up(device, flagged, main_branches):
    def with_gas(gas, dark):
        """Gas comes first in the snapshot, and is the most bound."""
        halos = ranked([[*g, *d] for g, d in zip(gas, dark, strict=True)], device)
        primary = torch.tensor(
            [p for g, d in zip(gas, dark, strict=True) for p in [False] * len(g) + [True] * len(d)]
        ).to(device)
        counts = int((~primary).sum()), int(primary.sum())
        return dataclasses.replace(
            halos,
            member_index=primary.argsort(stable=True).argsort(),
            labels=torch.zeros_like(halos.member_ids),
            member_primary=primary if flagged else None,
            settings={} if flagged else {"types": "0 1", "type_counts": "{} {} 7".format(*counts)},
        )

    early = with_gas([range(500, 700), []], [range(60), range(60, 260)])
    # The first halo's core survives. Its gas is elsewhere, among gas with the IDs of that core.
    gas = [[*range(500, 700), *range(20), 500], []]
    late = with_gas(gas, [range(20, 260), range(20)])
    assert torchfof.match_halos(early, late, main_branches=main_branches).tolist() == [1, 0]


def test_the_most_bound_primary_members_vote(device):
    rng = np.random.default_rng(1)
    lists = rng.permutation(3000).reshape(50, 60)
    later = rng.permutation(3000).reshape(6, 500).tolist()
    ranks, primary = rng.random(lists.shape).argsort(1), rng.random(lists.shape) < 0.5
    early = dataclasses.replace(
        catalog_of(lists, ranks, device), member_primary=torch.tensor(primary.ravel()).to(device)
    )
    dark = [ids[keep] for ids, keep in zip(lists, primary, strict=True)]
    ranks = [rank[keep].argsort().argsort() for rank, keep in zip(ranks, primary, strict=True)]
    found = torchfof.match_halos(early, catalog_of(later, None, device))
    assert found.tolist() == oracle(dark, ranks, later)


def test_attached_particles_may_share_an_id():
    dark = torchfof.sample_snapshot()
    rows = torch.cat([torch.arange(len(dark)), torchfof.find_halos(dark).members(0)[:2]])
    columns = {n: getattr(dark, n)[rows] for n in ("positions", "velocities", "masses", "ids")}
    primary = torch.arange(len(rows)) < len(dark)
    halos = torchfof.find_halos(dataclasses.replace(dark, **columns, primary=primary))
    assert torchfof.match_halos(halos, halos).tolist() == list(range(len(halos)))


def test_main_branches_refuse_another_seed_and_other_ids():
    def halos(seed, a):
        noise = torch.randn(24, 24, 24, generator=torch.Generator().manual_seed(seed))
        return torchfof.find_halos(torchfof.simulate(noise, 24.0, scale_factor=a, steps=5))

    early, late = halos(0, 0.4), halos(0, 1.0)
    assert min(branches(early, late)[:5]) >= 0
    for other in halos(1, 1.0), dataclasses.replace(late, member_ids=late.member_ids + 10**6):
        with pytest.raises(ValueError, match="are not of one run"):
            branches(early, other)


def test_few_haloes_are_not_refused():
    many = [range(n, n + 100) for n in range(0, 3000, 100)]
    assert branches(catalog_of(many), catalog_of(many[:1])) == [0] + [-1] * 29
    assert branches(catalog_of(many), catalog_of([])) == [-1] * 30
    assert branches(ranked([]), ranked(many)) == []
    with pytest.warns(UserWarning, match="may not be of one run"):
        assert branches(catalog_of([range(-20, 0), range(-40, -20)]), catalog_of(many)) == [-1, -1]
    with pytest.warns(UserWarning, match="may not be of one run"):
        assert branches(catalog_of(many), catalog_of([range(-900, 200)])) == [0, 0] + [-1] * 28


def test_the_largest_halo_of_a_real_run_keeps_its_branch(reference):
    early, late = (
        torchfof.load_catalog(reference(f"gadget4/history/fof_subhalo_tab_{n:03}.hdf5"))
        for n in (14, 15)
    )
    assert early.size[0] == 2803
    assert late.size[torchfof.match_halos(early, late)[0]] == 227
    assert late.size[branches(early, late)[0]] == 2914


@pytest.mark.parametrize("number", [2, 10, 18])
def test_gadget4s_descendants(reference, device, number):
    early, late = (
        torchfof.load_catalog(
            reference(f"gadget4/history/fof_subhalo_tab_{n:03}.hdf5"), device=device
        )
        for n in (number, number + 1)
    )
    with h5py.File(reference(f"gadget4/history/subhalo_desc_{number:03}.hdf5")) as file:
        assert (
            torchfof.match_halos(early, late).tolist() == file["Subhalo/DescSubhaloNr"][()].tolist()
        )
