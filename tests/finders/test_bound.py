"""`find_halos_bound` on mocks with known answers, and against SUBFIND."""

import dataclasses

import h5py
import numpy as np
import pytest
import torch
from direct_potential import direct_potential, mocks

import torchfof
from torchfof import Snapshot, find_halos_bound
from torchfof._cli.main import main

GRAVITY = 4.30091e-9
COUNTS = (1500, 300, 60)


@pytest.fixture(scope="module")
def nested():
    """A host with a subhalo and a sub-subhalo, and a halo on its own."""
    lone = mocks.MockHalo(200, 8, (3.0, 0.0, 0.0))
    return mocks.mock_snapshot([*mocks.nested(0.9, COUNTS), lone])


@pytest.fixture(scope="module")
def halos(nested, device):
    return find_halos_bound(nested.to(device)).to("cpu")


def test_nested_haloes_are_told_apart(halos):
    truth = torch.arange(4).repeat_interleave(torch.tensor([*COUNTS, 200]))
    origins = [truth[halos.members(row)].bincount(minlength=4) for row in range(len(halos))]
    assert [int(counts.argmax()) for counts in origins] == [0, 1, 3, 2]
    assert halos.host.tolist() == [-1, 0, -1, 0]
    for counts, least in zip(origins, (1400, 180, 190, 30), strict=True):
        assert counts.max() >= max(least, 0.85 * counts.sum())


def test_members_are_bound_and_ranked_and_the_center_is_the_deepest(nested, halos):
    for row in range(len(halos)):
        members = halos.members(row)
        x, v = nested.positions[members].double(), nested.velocities[members].double()
        depth = GRAVITY * direct_potential(x, nested.masses[members], nested.spacing / 30)
        speed = v - v.mean(0) + 100 * (x - x.mean(0))
        energy = speed.square().sum(1) / 2 + depth
        assert (energy < -0.01 * depth).all()
        ranks = halos.member_rank[halos.member_offset[row] : halos.member_offset[row + 1]]
        assert torch.equal(ranks.sort().values, torch.arange(len(members)))
        in_order = energy[ranks.argsort()]
        assert (in_order.cummax(0).values - in_order).max() < -0.02 * depth.min()
        (center,) = (x == halos.center[row]).all(1).nonzero()
        assert depth[center] < 0.995 * depth.min()


def test_every_device_and_thread_count_finds_the_same(nested, halos, set_threads):
    set_threads(3)
    again = find_halos_bound(nested)
    for name in ("labels", "member_rank", "center", "host"):
        assert torch.equal(getattr(again, name), getattr(halos, name))


def test_unbinding_is_iterated():
    """Half are far too fast. Without them a further tenth is too fast, and the rest is cold."""
    snapshot = mocks.mock_snapshot([mocks.MockHalo(1000, 10)])
    depth = -GRAVITY * direct_potential(snapshot.positions, snapshot.masses, snapshot.spacing / 30)
    kinetic = torch.tensor([0.01, 0.75, 5.0]).repeat_interleave(torch.tensor([400, 100, 500]))
    ways = torch.nn.functional.normalize(torch.randn(1000, 3))
    velocities = 500 + ways * (2 * kinetic * depth).sqrt()[:, None]
    found = find_halos_bound(dataclasses.replace(snapshot, velocities=velocities), b=0.5)
    assert found.member_index.sort().values.tolist() == list(range(400))


@pytest.mark.parametrize("scale_factor", [1.0, 0.25])
@pytest.mark.parametrize(("excess", "bound"), [(0.97, True), (1.03, False)])
@pytest.mark.parametrize("way", [1, -1])
def test_the_escape_speed_counts_the_hubble_flow(scale_factor, excess, bound, way):
    halo = mocks.MockHalo(300, 10)
    snapshot = mocks.mock_snapshot([halo])
    x, masses = snapshot.positions - 10, snapshot.masses.clone()
    x[0] = torch.tensor([4 * halo.radius, 0, 0])
    flow = 100 * (0.3 / scale_factor**3 + 0.7) ** 0.5 * scale_factor * x
    escape = (-2 * GRAVITY / scale_factor * direct_potential(x, masses, 0.01)[0]).sqrt()
    assert flow[0, 0] > 0.1 * escape
    velocities = -flow
    velocities[0, 0] += way * excess * escape
    changes = {"positions": x + 10, "velocities": velocities, "scale_factor": scale_factor}
    found = find_halos_bound(dataclasses.replace(snapshot, **changes), b=5.0, softening=0.01)
    assert (found.labels[0] >= 0) == bound


def test_attached_gas_adds_its_own_gravity_and_no_more():
    """Half of the mass is gas. Two particles are just below and just above the escape speed."""
    snapshot = mocks.mock_snapshot([mocks.MockHalo(600, 10)])
    depth = -GRAVITY * direct_potential(snapshot.positions, snapshot.masses, 0.01)
    velocities = snapshot.velocities.clone()
    probes = depth.topk(2).indices
    velocities[probes] = (torch.tensor([0.95, 1.05]) * (2 * depth[probes]).sqrt()).float()[:, None]
    velocities[probes, 1:] = 0
    changes = {"primary": torch.arange(600) < 300, "spacing": snapshot.spacing * 2 ** (1 / 3)}
    mixed = dataclasses.replace(snapshot, velocities=velocities, **changes)
    found = find_halos_bound(mixed, b=0.4, softening=0.01)
    assert found.labels[probes].tolist() == [0, -1]
    assert found.size[0] > 580


def test_a_halo_across_the_corner_of_the_box_is_the_same(nested, halos):
    moved = find_halos_bound(dataclasses.replace(nested, positions=(nested.positions + 10) % 20))
    assert (moved.labels == halos.labels).float().mean() > 0.99
    assert ((moved.center - halos.center) % 20 - 10).abs().max() < 0.01


def test_min_members_only_drops_rows(nested, halos):
    large = find_halos_bound(nested, min_members=100)
    assert torch.equal(large.labels, halos[halos.size >= 100].labels)
    assert len(large) == 3


def test_derivatives_hold_the_members_fixed(nested, halos):
    def columns(positions, velocities, masses):
        given = {"positions": positions, "velocities": velocities, "masses": masses}
        found = find_halos_bound(dataclasses.replace(nested, **given))
        return found.position[1, 0] + found.center[1, 1] + found.velocity[1, 2] + found.mass[1]

    given = nested.positions.double(), nested.velocities.double(), nested.masses.double()
    by_x, by_v, by_mass = torch.func.grad(columns, (0, 1, 2))(*given)
    inside = (halos.labels == 1).double()
    torch.testing.assert_close(by_x[:, 0], inside / inside.sum())
    torch.testing.assert_close(by_x[:, 1], (nested.positions == halos.center[1]).all(1).double())
    torch.testing.assert_close(by_v[:, 2], inside / inside.sum())
    torch.testing.assert_close(by_mass, inside)
    steps = tuple(map(torch.randn_like, given))
    wanted = sum((by * step).sum() for by, step in zip((by_x, by_v, by_mass), steps, strict=True))
    torch.testing.assert_close(torch.func.jvp(columns, given, steps)[1], wanted)


def test_the_command_saves_hosts_and_ranks(nested, halos, tmp_path):
    torchfof.save_snapshot(nested, source := tmp_path / "mock.hdf5")
    assert main(["find", str(source), "--method", "bound", "-o", str(tmp_path / "h.hdf5")]) == 0
    loaded = torchfof.load_catalog(tmp_path / "h.hdf5")
    for name in ("labels", "member_rank", "host"):
        assert torch.equal(getattr(loaded, name), getattr(halos, name))


@pytest.mark.parametrize("count", [0, 5, 100])
def test_nothing_bound_gives_no_rows(nested, device, count):
    x, v, m = 1e-2 * torch.rand(count, 3), 1e5 * torch.randn(count, 3), nested.masses[:count]
    hot = Snapshot(x, v, m, None, 20.0, 1.0, nested.cosmology, spacing=nested.spacing)
    found = find_halos_bound(hot.to(device))
    assert len(found) == len(found.host) == len(found.member_rank) == 0
    assert (found.labels == -1).sum() == count


def test_bad_input_is_named(nested):
    spoiled = nested.velocities.clone().index_fill_(0, torch.arange(50), torch.nan)
    for changes, message in [
        ({"velocities": None, "cosmology": None}, "velocities, cosmology"),
        ({"velocities": spoiled}, "velocities contain NaN"),
        ({"units": torchfof.Units(length="kpc")}, "Mpc/h"),
    ]:
        with pytest.raises(ValueError, match=message):
            find_halos_bound(dataclasses.replace(nested, **changes))
    for name in ("b", "softening", "min_members"):
        with pytest.raises(ValueError, match=name):
            find_halos_bound(nested, **{name: 0})


@pytest.mark.parametrize("output", ["000", "001"])
def test_the_members_are_those_of_subfind(reference, output):
    folder = reference("gadget4/train/fine_102")
    found = find_halos_bound(torchfof.read_snapshot(folder / f"snapshot_{output}.hdf5"))
    with h5py.File(folder / f"fof_subhalo_tab_{output}.hdf5") as file:
        starts = file["Subhalo/SubhaloOffsetType"][:, 1]
        sizes, ranks = file["Subhalo/SubhaloLen"][()], file["Subhalo/SubhaloRankInGr"][()]
    labels = found.labels.numpy()
    rows = [np.bincount(labels[a : a + n] + 1) for a, n in zip(starts, sizes, strict=True)]
    shared, row = np.array([(counts.max(), counts.argmax() - 1) for counts in rows]).T
    own = found.size.numpy()[row]
    alike = (2 * shared > sizes) & (2 * shared > own) & (row >= 0)
    assert alike[(ranks > 0) & (sizes >= 50)].mean() >= 0.95
    assert np.median(abs(own / sizes - 1)[(ranks == 0) & (sizes > 200)]) < 0.005
