"""The simulator against Colossus, exact solutions, finite differences and GADGET-4."""

import numpy as np
import pytest
import torch
from colossus.cosmology import cosmology
from oracles import array, separation

import torchfof


@pytest.fixture(params=[(0.3, 0.05, 0.7, 0.96), (0.45, 0.03, 0.6, 1.0)])
def universe(request):
    matter, baryon, h, n_s = request.param
    theirs = cosmology.Cosmology(
        "test",
        Om0=matter,
        Ob0=baryon,
        H0=100 * h,
        sigma8=0.85,
        ns=n_s,
        relspecies=False,
        persistence="",
    )
    return theirs, {
        "sigma8": 0.85,
        "omega_matter": matter,
        "omega_baryon": baryon,
        "h": h,
        "n_s": n_s,
    }


def test_growth(universe):
    theirs, ours = universe
    a = np.array([0.02, 0.1, 0.5, 1.0])
    found = torchfof.growth_factor(torch.tensor(a), omega_matter=ours["omega_matter"])
    np.testing.assert_allclose(found, theirs.growthFactor(1 / a - 1), rtol=5e-4)


@pytest.mark.parametrize(("wiggles", "model"), [(True, "eisenstein98"), (False, "eisenstein98_zb")])
def test_linear_power(universe, wiggles, model):
    theirs, ours = universe
    k = np.geomspace(1e-3, 20, 200)
    expected = theirs.matterPowerSpectrum(k, model=model)
    np.testing.assert_allclose(
        torchfof.linear_power(k, wiggles=wiggles, **ours), expected, rtol=3e-3
    )


def displacements(snapshot):
    n = round(len(snapshot) ** (1 / 3))
    lattice = np.indices((n, n, n)).reshape(3, -1).T * snapshot.spacing
    return separation(array(snapshot.positions), lattice, snapshot.box_size)


def test_two_crossed_waves_to_second_order():
    x, y, _ = 2 * np.pi * np.indices((8, 8, 8)) / 8
    table = torch.tensor([1e-3, 1e3]), torch.tensor([1.0, 1.0])  # so that delta = noise
    noise, k = torch.tensor(0.3 * (np.cos(x) + np.cos(y))), 2 * np.pi / 8
    found = torchfof.simulate(noise, 8.0, omega_matter=1.0, power=table, steps=0)
    first, second = (
        -0.3 / k * np.sin(x).ravel(),
        -3 / 14 * 0.09 / k * (np.sin(x) * np.cos(y)).ravel(),
    )
    np.testing.assert_allclose(displacements(found)[:, 0], first + second, atol=1e-9)
    np.testing.assert_allclose(found.velocities[:, 0], 100 * (first + 2 * second), atol=1e-7)


def test_large_scales_grow_linearly_from_the_spectrum_asked_for(device):
    noise = torch.randn(32, 32, 32, device=device)
    snapshot = torchfof.simulate(noise, 4000.0, scale_factor=0.8, steps=3)
    linear = torchfof.simulate(noise, 4000.0, scale_factor=0.8, steps=0)
    painted = torchfof.paint(linear.positions + 62.5, 32, box_size=4000.0)
    found = torchfof.power_spectrum(painted, box_size=4000.0)
    white = torchfof.power_spectrum(noise, box_size=32.0).value.cpu()
    expected = (
        white * torchfof.linear_power(found.k) * torchfof.growth_factor(0.8, omega_matter=0.3) ** 2
    )
    np.testing.assert_allclose(array(found.value)[1:3], expected[1:3], rtol=0.1)
    flows = [s.velocities[:, 0].view(32, 32, 32) for s in (snapshot, linear)]
    powers = [torchfof.power_spectrum(flow, box_size=1.0).value[0].item() for flow in flows]
    assert powers[0] == pytest.approx(powers[1], rel=0.03)


def test_a_table_gives_what_the_formula_does():
    k, noise = torch.logspace(-4, 2, 3000).double(), torch.randn(8, 8, 8).double()
    table = k, torchfof.linear_power(k, sigma8=2.0)
    found = torchfof.simulate(noise, 100.0, power=table, sigma8=0.8, steps=0)
    np.testing.assert_allclose(
        displacements(found), displacements(torchfof.simulate(noise, 100.0, steps=0)), atol=2e-3
    )
    with pytest.raises(ValueError, match="must cover k from"):
        torchfof.simulate(noise, 1e6, power=table)


def test_gradients_by_cosmology_and_phases(device):
    def run(noise, sigma8, omega_matter):
        found = torchfof.simulate(noise, 20.0, sigma8=sigma8, omega_matter=omega_matter, steps=3)
        return (found.positions * torch.pi / 10).sin(), found.velocities / 100, found.masses.log()

    inputs = torch.randn(6, 6, 6).to(device), torch.tensor(0.8), torch.tensor(0.3)
    inputs = [x.double().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(
        run, inputs, eps=1e-7, atol=1e-4, fast_mode=True, nondet_tol=1e-8
    )


def test_what_backward_keeps_does_not_grow_with_the_steps():
    def kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            torchfof.simulate(torch.randn(12, 12, 12, requires_grad=True), 50.0, steps=steps)
        return sum(sizes)

    assert 0 < kept(12) - kept(2) < 100


def test_it_follows_gadget4(reference, device):
    folder = reference("gadget4/train/coarse_301")
    ours = torchfof.evolve(
        torchfof.read_snapshot(folder / "initial_conditions.hdf5", device=device)
    )
    theirs = torchfof.read_snapshot(folder / "snapshot_001.hdf5", device=device)
    fields = [torchfof.paint(s.positions, 64, box_size=134.0) for s in (ours, theirs)]
    bins = {"box_size": 134.0, "edges": np.linspace(0.02, 0.3, 7)}
    assert torchfof.cross_correlation(*fields, **bins).value.min() > 0.99
    powers = [array(torchfof.power_spectrum(field, **bins).value) for field in fields]
    np.testing.assert_allclose(*powers, rtol=0.05)
    search = {"linking_length": 0.2 * theirs.spacing, "box_size": 134.0, "min_members": 101}
    counts = [len(torchfof.find_halos(s.positions, **search)) for s in (ours, theirs)]
    assert counts[0] == pytest.approx(counts[1], rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": torch.zeros(4, 4)}, r"\[n, n, n\]"),
        ({"sigma8": -1.0}, "sigma8 must be positive"),
        ({"omega_matter": 0.01}, "omega_baryon is part"),
        ({"h": 70.0}, "h must be positive and at most 2"),
        ({"steps": -1}, "steps must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        torchfof.simulate(**{"noise": torch.zeros(4, 4, 4), "box_size": 10.0, **options})


def test_several_outputs_are_those_of_separate_runs(device):
    noise = torch.randn(6, 6, 6, dtype=torch.float64).to(device)

    def run(scale_factor, steps, **more):
        return torchfof.simulate(noise, 12.0, scale_factor=scale_factor, steps=steps, **more)

    # Three steps from a = 0.1 end at 0.4, 0.7 and 1.
    expected = {
        1.0: run(1.0, 3),
        0.05: run(0.05, 0),
        0.7: run(0.7, 2),
        0.25: run(0.25, 1),
        0.5: torchfof.evolve(run(0.4, 1), 0.5, steps=1),
    }
    forces = []
    outputs = run([*expected, 0.5], 3, on_step=lambda: forces.append(1))
    assert len(forces) == 10  # five legs of one step
    for found, wanted in zip(outputs, [*expected.values(), expected[0.5]], strict=True):
        assert found.scale_factor == wanted.scale_factor
        assert vars(found.particle_mesh) == pytest.approx(vars(wanted.particle_mesh))
        torch.testing.assert_close(found.positions, wanted.positions, rtol=0, atol=1e-9)
        torch.testing.assert_close(found.velocities, wanted.velocities, rtol=0, atol=1e-7)
    assert [output.particle_mesh.start for output in run((0.3, 1.0), 0)] == [0.3, 1.0]
    assert isinstance(run([1.0], 0), list)
    assert isinstance(run(np.ones(1), 0), torchfof.Snapshot)


@pytest.mark.parametrize(
    ("times", "error", "message"),
    [
        ([], ValueError, "empty list"),
        ([1.0, 0.0], ValueError, "must be positive"),
        (np.array([0.5, 1.0]), TypeError, "tolist"),
        ([torch.ones((), requires_grad=True)], NotImplementedError, "by scale_factor"),
    ],
)
def test_bad_lists_of_scale_factors_are_refused(times, error, message):
    with pytest.raises(error, match=message):
        torchfof.simulate(torch.randn(4, 4, 4), 8.0, scale_factor=times)
