"""Soft haloes against their defining equations, the hard finder, and finite differences."""

import dataclasses
import math

import pytest
import torch

import torchfof
from torchfof import Cosmology, Snapshot, find_halos_soft
from torchfof._data.catalog import check_members
from torchfof._finders import soft
from torchfof._finders.soft import REGULARIZING_COUNT, WINDOW_SCALE
from torchfof._finders.spheres import threshold_of
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists

COLUMNS = ("position", "velocity", "mass", "radius", "weight", "rms_radius", "velocity_dispersion")
BOXES = [8.0, None, (8.0, None, 5.0)]


def clumps(device, box_size=8.0, gap=1.2):
    """Two haloes that hide each other in part, and a faint one, across the corner of the box."""
    generator = torch.Generator().manual_seed(3)
    places = torch.tensor([[0.0, 0.05, 0], [gap, 0.1, 0], [3, 3, 2]]).double()
    centers = places.repeat_interleave(torch.tensor([60, 45, 9]), 0)
    draws = torch.randn(3, len(centers), 3, generator=generator).double()
    positions = centers + 0.16 * draws[0]
    masses = 1e11 * (1 + 0.2 * draws[2, :, 0].tanh())
    snapshot = Snapshot(
        positions, 200 * draws[1], masses, None, box_size, 0.8, Cosmology(0.3), spacing=1.2
    )
    return snapshot.to(device)


def offsets(points, centers, box_size):
    sides = box_size if isinstance(box_size, tuple) else (box_size,) * 3
    apart = (points[None] - centers[:, None]).double().unbind(2)
    pairs = zip(apart, sides, strict=True)
    return torch.stack(
        [d if side is None else d - side * (d / side).round() for d, side in pairs], 2
    )


def assert_solves_the_equations(snapshot, halos, definition="m200b"):
    d = offsets(snapshot.positions, halos.position, snapshot.box_size)
    widened = halos.radius * (1 + REGULARIZING_COUNT * snapshot.masses.mean() / halos.mass) ** (
        1 / 3
    )
    q = d.norm(dim=2) / (WINDOW_SCALE * widened[:, None])
    share = snapshot.masses * (1 - q**2).clamp(min=0) ** 2
    mass = share.sum(1)
    density = threshold_of(snapshot, definition).density
    torch.testing.assert_close(halos.mass, mass, rtol=1e-10, atol=0)
    due = 4 / 3 * math.pi * density * halos.radius**3
    torch.testing.assert_close(due, mass, rtol=1e-10, atol=0)
    assert ((share[:, :, None] * d).sum(1) / mass[:, None]).abs().max() < 1e-10
    velocity = share @ snapshot.velocities / mass[:, None]
    torch.testing.assert_close(halos.velocity, velocity)
    spread = (snapshot.velocities - velocity[:, None]).square().sum(2)
    torch.testing.assert_close(halos.velocity_dispersion**2, (share * spread).sum(1) / mass)
    torch.testing.assert_close(halos.rms_radius**2, (share * d.square().sum(2)).sum(1) / mass)


@pytest.mark.parametrize("box_size", BOXES)
@pytest.mark.parametrize("definition", ["m200b", "mvir", "m200c", "m500c"])
def test_spheres_solve_their_equations(device, box_size, definition):
    snapshot = clumps(device, box_size)
    halos = find_halos_soft(snapshot, definition=definition)
    assert len(halos) in (2, 3)
    assert_solves_the_equations(snapshot, halos, definition)


def test_a_real_box_is_like_the_hard_finders(sample):
    snapshot = sample.to(torch.float64)
    halos = find_halos_soft(snapshot)
    assert_solves_the_equations(snapshot, halos[:12])
    hard = torchfof.find_halos_so(sample, unbind=False)
    large, plain = hard[hard.size > 100], halos[halos.weight > 0.3]
    nearest = offsets(plain.position, large.position, sample.box_size).norm(dim=2).argmin(1)
    assert (plain.mass[nearest] / large.mass).median().item() == pytest.approx(1, abs=0.03)
    counted = halos.weight[halos.mass > 24.5 * sample.masses[0]].sum().item()
    assert counted == pytest.approx(len(hard), rel=0.15)

    check_members(halos)
    assert halos.size.min() >= 1
    assert (halos.size.diff() <= 0).all()
    inside = offsets(sample.positions, halos.position[:1], sample.box_size)[0].norm(dim=1)
    lent = (halos.labels >= 0) & (halos.size[halos.labels] == 1)
    assert torch.equal(halos.members(0), ((inside <= halos.radius[0]) & ~lent).nonzero()[:, 0])
    assert torch.equal(halos.member_ids, sample.ids[halos.member_index])


@pytest.mark.parametrize("box", [(4.0, 4.0, 4.0), (0.0, 0.0, 0.0), (0.7, 0.0, 400.0)])
def test_balls_hold_exactly_their_points(device, box):
    points = (6 * torch.randn(1500, 3) * torch.rand(1500, 1) ** 4).double().to(device)
    radii = 10 ** (3 * torch.rand(40, 1).double() - 2).to(device)
    balls = torch.cat([points[:40] + 0.02, radii], 1)
    found = RaggedLists(*native._within(points, balls, box, 0.3)[:2])
    distance = offsets(points, balls[:, :3], tuple(side or None for side in box)).norm(dim=2)
    keys = (found.segment_ids() * len(points) + found.members).sort().values
    assert torch.equal(keys, (distance <= radii).flatten().nonzero()[:, 0])


def test_nothing_jumps_when_two_haloes_swap_rank(device):
    snapshot = clumps(device)
    first = torch.arange(len(snapshot), device=device) < 60

    def weight_of_first(factor):
        masses = torch.where(first, factor * snapshot.masses, snapshot.masses)
        halos = find_halos_soft(dataclasses.replace(snapshot, masses=masses))
        own, other = halos.labels[:60].mode().values, halos.labels[60:105].mode().values
        return torch.stack([halos.weight[own], halos.mass[own] - halos.mass[other]])

    weight, lead = torch.stack([weight_of_first(f) for f in torch.linspace(0.6, 1, 9).tolist()]).T
    assert lead[0] < 0 < lead[-1]
    assert weight[-1] - weight[0] > 0.05
    assert weight.diff().abs().max() < 0.25 * (weight[-1] - weight[0])


def test_a_halo_fades_before_it_falls_into_a_larger_one(device):
    def count(gap):
        snapshot = clumps(device, gap=gap)
        kept = torch.arange(len(snapshot), device=device) < 85
        columns = {name: getattr(snapshot, name)[kept] for name in ("positions", "masses")}
        halos = find_halos_soft(dataclasses.replace(snapshot, velocities=None, **columns))
        return halos.weight.sum()

    counts = torch.stack([count(gap) for gap in torch.linspace(1.9, 0.7, 19).tolist()])
    assert counts[[0, -1]].tolist() == pytest.approx([2, 1], abs=1e-3)
    assert counts.diff().abs().max() < 0.3


def dumbbell(device, gap):
    """Two clumps, which one sphere holds ever less firmly as they part."""
    snapshot = clumps(device, gap=0)
    first = torch.arange(40, 75, device=device)[:, None] < 60
    shift = gap * snapshot.positions.new_tensor([0.6, 0.64, 0.48])
    positions = 0.4 * snapshot.positions[40:75] + first * shift
    rest = {name: getattr(snapshot, name)[40:75] for name in ("velocities", "masses")}
    return dataclasses.replace(snapshot, positions=positions, **rest)


def test_a_knot_fades_before_it_slides_down_its_filament(device):
    t = torch.linspace(-2, 2, 110, dtype=torch.float64, device=device)

    def weight_of_knot(contrast):
        x = t - 0.04 * t**2 - contrast * t * (-2 * t**2).exp()
        line = torch.nn.functional.pad(x[:, None], (0, 2))
        snapshot = Snapshot(
            line, None, torch.ones_like(x), None, None, 1.0, Cosmology(0.3), spacing=1.2
        )
        halos = find_halos_soft(snapshot)
        return halos.weight[halos.position[:, 0] < 0.8].sum().item()

    gone, there = 0.0, 0.6
    assert (weight_of_knot(gone), weight_of_knot(there)) == (0, 1)
    for _ in range(10):
        middle = (gone + there) / 2
        gone, there = (gone, middle) if weight_of_knot(middle) else (middle, there)
    assert weight_of_knot(there) < 0.01


def test_a_halo_fades_by_the_largest_eigenvalue_of_its_iteration():
    snapshot = dumbbell("cpu", 0.725)
    halo = find_halos_soft(snapshot)
    density = threshold_of(snapshot, "m200b").density

    def log_reach(mass):
        volume = (mass + REGULARIZING_COUNT * snapshot.masses.mean()) / density
        return (WINDOW_SCALE * (volume / (4 / 3 * math.pi)) ** (1 / 3)).log().view(1)

    def iterate(sphere):
        q_squared = (snapshot.positions - sphere[:3]).square().sum(1) / (2 * sphere[3]).exp()
        share = snapshot.masses * (1 - q_squared).clamp(min=0) ** 2
        return torch.cat([share @ snapshot.positions / share.sum(), log_reach(share.sum())])

    root = torch.cat([halo.position[0], log_reach(halo.mass)])
    jacobian = torch.autograd.functional.jacobian(iterate, root)
    t = (1 - torch.linalg.eigvals(jacobian).real.max().item()) / 0.3
    assert 0.1 < t < 0.9
    assert halo.weight.item() == pytest.approx(3 * t**2 - 2 * t**3, abs=1e-6)


def test_more_seeds_find_no_more_haloes(device, monkeypatch):
    """A halo that only some seeds lead to would come and go with them."""
    snapshot = torchfof.simulate(torch.randn(24, 24, 24), 48.0, steps=5).to(device)
    found = find_halos_soft(snapshot).weight.sum().item()
    everywhere = torch.nn.functional.pad(snapshot.positions.double(), (0, 1), value=1.1)
    usual = soft._seeds
    monkeypatch.setattr(soft, "_seeds", lambda *given: torch.cat([usual(*given), everywhere]))
    assert found > 50
    assert find_halos_soft(snapshot).weight.sum().item() == pytest.approx(found, abs=0.1)


def test_its_catalog_is_saved_and_selected_like_any_other(sample, tmp_path):
    halos = find_halos_soft(sample, definition="M200c")
    halos = halos[halos.weight < 0.9]
    torchfof.save_catalog(halos, tmp_path / "soft.hdf5")
    loaded = torchfof.load_catalog(tmp_path / "soft.hdf5")
    assert len(loaded) > 10
    assert loaded.settings["definition"] == "m200c"
    for name in (*COLUMNS, "size"):
        assert torch.equal(loaded[name], halos[name].cpu())
    assert torch.equal(loaded.labels, halos.labels.cpu())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("positions", math.nan, "positions contain NaN"),
        ("velocities", math.inf, "velocities contain NaN"),
        ("masses", -1.0, "negative"),
    ],
)
def test_bad_particles_are_refused(device, name, value, message):
    snapshot = clumps(device)
    getattr(snapshot, name)[-1] = value
    with pytest.raises(ValueError, match=message):
        find_halos_soft(snapshot)


def test_a_box_that_is_thinner_than_a_halo_is_refused(device):
    with pytest.raises(ValueError, match="reaches around the box"):
        find_halos_soft(clumps(device, (8.0, 8.0, 1.5)))


def columns_of(snapshot, definition="mvir"):
    """All columns, of order 1, as a function of particles of order 1 and of Omega_m."""

    def columns(positions, velocities, masses, omega):
        changed = dataclasses.replace(
            snapshot,
            positions=positions,
            velocities=100 * velocities,
            masses=1e11 * masses,
            cosmology=Cosmology(omega),
        )
        halos = find_halos_soft(changed, definition=definition)
        units = {"mass": 1e12, "velocity": 100, "velocity_dispersion": 100}
        return torch.cat([halos[name].flatten() / units.get(name, 1) for name in COLUMNS])

    omega = torch.tensor(0.3, dtype=torch.float64, device="cpu")
    return columns, (snapshot.positions, snapshot.velocities / 100, snapshot.masses / 1e11, omega)


@pytest.mark.parametrize("box_size", BOXES[:2])
def test_gradcheck_in_both_modes(device, box_size):
    snapshot = clumps(device, box_size)
    weight = find_halos_soft(snapshot, definition="mvir").weight
    assert ((weight > 0.02) & (weight < 0.98)).sum() >= 2  # or their derivatives would be zero
    columns, inputs = columns_of(snapshot)
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(
        columns, inputs, check_forward_ad=True, fast_mode=True, atol=1e-7, rtol=1e-5
    )


@pytest.mark.parametrize("near_a_fold", [False, True])
def test_jacobians_of_both_modes_are_the_finite_differences(device, near_a_fold):
    snapshot = dumbbell(device, 0.725) if near_a_fold else clumps(device)
    columns, inputs = columns_of(snapshot, "m200b" if near_a_fold else "mvir")
    directions = [torch.randn_like(value) for value in inputs]

    def along(steps):
        parts = zip(inputs, steps, directions, strict=True)
        return columns(*(value + step * direction for value, step, direction in parts))

    zero, steps = torch.zeros(4).double(), 1e-6 * torch.eye(4).double()
    expected = torch.stack([(along(step) - along(-step)) / 2e-6 for step in steps], 1)
    assert (expected.abs().amax(0) > 1e-2)[: 3 if near_a_fold else 4].all()  # m200b has no Omega_m
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(along)(zero), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("inner", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("argument", [0, 3])
def test_second_derivatives_raise(outer, inner, argument):
    columns, inputs = columns_of(clumps("cpu"))

    def scaled(factor):
        return columns(*(factor * x if k == argument else x for k, x in enumerate(inputs)))[0]

    with pytest.raises(NotImplementedError, match="soft haloes"):
        outer(inner(scaled))(torch.tensor(1.0).double())


def test_vmap_over_particles_raises():
    columns, (positions, *rest) = columns_of(clumps("cpu"))
    with pytest.raises(NotImplementedError, match="in a loop"):
        torch.func.vmap(lambda x: columns(x, *rest))(positions.repeat(2, 1, 1))


def test_results_do_not_depend_on_the_threads(sample, set_threads):
    def run(threads):
        set_threads(threads)
        positions = sample.positions.clone().requires_grad_()
        halos = find_halos_soft(dataclasses.replace(sample, positions=positions))
        (halos.weight * halos.radius * halos.velocity[:, 0]).sum().backward()
        return positions.grad, halos.labels, *(halos[name] for name in COLUMNS)

    assert all(map(torch.equal, run(1), run(3)))


@pytest.mark.parametrize("count", [0, 1, 30])
def test_no_haloes(device, count):
    positions = (8 * torch.rand(count, 3)).to(device).requires_grad_()
    masses = torch.ones(count, device=device)
    snapshot = Snapshot(positions, None, masses, None, 8.0, 1.0, Cosmology(0.3), spacing=1.0)
    halos = find_halos_soft(snapshot)
    assert len(halos) == 0
    assert halos.velocity is None
    assert halos.labels.tolist() == [-1] * count
    (halos.weight * halos.mass).sum().backward()
    assert not positions.grad.any()


def test_counts_in_hard_bins_refuse_a_derivative(device):
    snapshot = clumps(device)
    snapshot.positions.requires_grad_()
    halos = find_halos_soft(snapshot)
    count = torchfof.mass_function(halos, [1e12, 1e14], softness=0).count
    torch.testing.assert_close(count.sum(), halos.weight[halos.mass > 1e12].sum())
    with pytest.raises(NotImplementedError, match="hard bins"):
        count.backward()
    with pytest.warns(UserWarning, match="not their logarithms"):
        torchfof.mass_function(halos, [12, 13, 14])
