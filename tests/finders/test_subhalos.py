"""`find_subhalos` against a search of one halo at a time."""

import dataclasses

import numpy as np
import pytest
import torch
from oracles import array, components, mean_and_rms, unwrapped
from scipy.spatial import cKDTree

import torchfof


@pytest.mark.parametrize("length", [{"b": 1.1}, {"linking_length": 0.4}])
def test_each_halo_in_its_own_dispersions(sample, length):
    x, v = sample.positions, sample.velocities
    halos = torchfof.find_halos(x, 0.2 * sample.spacing, box_size=sample.box_size)
    found = torchfof.find_subhalos(halos, x, v, min_members=5, **length)
    expected = []
    for row in range(len(halos)):
        members = array(halos.members(row))
        parts = unwrapped(array(x)[members], sample.box_size), array(v)[members].astype(np.float64)
        scaled = np.hstack([part / mean_and_rms(part, None)[1] for part in parts])
        reach = length.get("linking_length", 1.1 / len(members) ** (1 / 6))
        pairs = cKDTree(scaled).query_pairs(reach, output_type="ndarray")
        groups = components(len(members), *pairs.T)
        lists = (members[groups == label].tolist() for label in set(groups))
        expected += [(row, members) for members in lists if len(members) >= 5]
    expected.sort(key=lambda entry: (-len(entry[1]), entry[1][0]))
    assert len(expected) > 40
    assert [(found.parent[k], found.members(k).tolist()) for k in range(len(found))] == expected


@pytest.fixture
def crossing(device):
    """Two clumps in one place, across a corner of the box, that move apart."""
    x, v = torch.randn(2, 600, 3, dtype=torch.float64).to(device)
    v[400:, 0] += 15
    return (0.1 * x) % 10, v


def test_clumps_that_differ_in_velocity_only(crossing):
    halos = torchfof.find_halos(crossing[0], 0.3, box_size=10.0)
    found = torchfof.find_subhalos(halos, *crossing)
    assert (len(halos), found.parent.tolist()) == (1, [0, 0])
    assert found.members(0).max() < 400 <= found.members(1).min()
    assert found.size[0] > 200 > found.size[1] > 60
    np.testing.assert_allclose(array(found.velocity[:, 0]), [0, 15], atol=0.3)


def test_what_subhaloes_take_from_their_haloes(sample):
    x, v, halos = sample.positions, sample.velocities, torchfof.find_halos(sample)[[4, 0, 2]]
    counted = torchfof.find_subhalos(halos, x, v)
    weighed = torchfof.find_subhalos(halos, x, v, masses=sample.masses)
    assert (counted.units.mass, weighed.units.mass) == ("particles", "Msun/h")
    assert torch.equal(counted.member_ids, sample.ids[counted.member_index])
    assert counted.settings["snapshot"] == halos.settings["snapshot"]
    for row in range(len(counted)):
        assert torch.isin(counted.members(row), halos.members(counted.parent[row])).all()
    assert torch.equal(counted[::-1].parent, counted.parent.flip(0))
    massless = torchfof.find_halos(dataclasses.replace(sample, masses=None))[:1]
    assert torchfof.find_subhalos(massless, x, v, masses=2.0).units.mass == "as given"
    with pytest.raises(ValueError, match="share particles"):
        torchfof.find_subhalos(halos[[0, 0]], x, v)


def test_gradients(crossing):
    halos = torchfof.find_halos(crossing[0], 0.3, box_size=10.0)

    def columns(positions, velocities):
        found = torchfof.find_subhalos(halos, positions, velocities)
        return found.rms_radius, found.velocity, found.velocity_dispersion

    inputs = [part.requires_grad_() for part in crossing]
    assert torch.autograd.gradcheck(columns, inputs, fast_mode=True)


def test_no_haloes_and_haloes_without_spread(device):
    still = torch.zeros(30, 2, device=device)
    for least, sizes in ((20, [30]), (50, [])):
        halos = torchfof.find_halos(still, 1.0, min_members=least)
        assert torchfof.find_subhalos(halos, still, still).size.tolist() == sizes
    with pytest.raises(ValueError, match="found among 30 particles"):
        torchfof.find_subhalos(halos, still[:9], still[:9])
