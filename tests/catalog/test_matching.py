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
