"""`torchfof.jax` against PyTorch's values and gradients."""

import importlib
import sys

import numpy as np
import pytest
import torch

import torchfof

BOX, ROWS = 6.0, 6
COLUMNS = ("position", "velocity", "mass", "weight", "rms_radius", "velocity_dispersion")


@pytest.fixture(scope="module")
def jax():
    """Imported here, so that collecting the tests does not wait for it."""
    module = pytest.importorskip("jax", reason="needs the extra jax")
    importlib.import_module("torchfof.jax")
    return module


@pytest.fixture
def float64(jax):
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def clumps(seed=0):
    """Two haloes that hide each other in part across a corner of the box, and a faint one."""
    random = np.random.default_rng(seed)
    centers = np.repeat([[0, 0, 0], [1.2, 0.1, 0], [3, 3, 2]], [60, 45, 9], 0)
    return centers + 0.16 * random.normal(size=(114, 3)), 200 * random.normal(size=(114, 3))


def snapshot_of(positions, velocities, omega, time, box=BOX):
    masses = (omega * 2.77536627e11 * box**3 / len(positions)).expand(len(positions))
    ids = torch.arange(len(positions))
    return torchfof.Snapshot(
        positions, velocities, masses, ids, box, time, torchfof.Cosmology(omega)
    )


def frozen(package, positions, velocities, masses, length, **rows):
    given = {"velocities": velocities, "masses": masses, "box_size": BOX, "min_members": 5}
    return package.find_halos(positions, length, **given, **rows)


def soft(package, positions, velocities, omega, time, **rows):
    if package is torchfof:
        snapshot = snapshot_of(positions, velocities, omega, time)
        return torchfof.find_halos_soft(snapshot, definition="mvir", min_members=12)
    given = {"velocities": velocities, "omega_matter": omega, "scale_factor": time, "box_size": BOX}
    return package.find_halos_soft(positions, definition="mvir", min_members=12, **given, **rows)


def inputs_of(finder, seed=0):
    more = (np.linspace(1, 2, 114), 0.3) if finder is frozen else (0.3, 0.8)
    return [np.asarray(value) for value in (*clumps(seed), *more)]


def loss_of(halos, library):
    """Every column counts, and the logarithms would be infinite for a padding of zeros."""
    vectors = library.sin(halos.position + halos.velocity / 50).sum(1)
    scalars = library.log(halos.mass) * library.log(halos.rms_radius) * halos.velocity_dispersion
    radius = 1 if halos.radius is None else library.log(halos.radius)
    return (halos.weight * (vectors + radius * scalars / 1e3)).sum()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("finder", [frozen, soft])
def test_a_compiled_batch_has_the_values_and_gradients_of_pytorch(jax, finder):
    def loss(inputs):
        halos = finder(torchfof.jax, *inputs, rows=ROWS)
        return loss_of(halos, jax.numpy), halos

    entries = [inputs_of(finder, seed) for seed in (0, 1)]
    batch = [np.stack(values) for values in zip(*entries, strict=True)]
    gradients, padded = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch))
    for entry, inputs in enumerate(entries):
        leaves = [torch.tensor(value, requires_grad=True) for value in inputs]
        halos = finder(torchfof, *leaves)
        count = len(halos)
        assert (padded.count[entry], padded.overflow[entry]) == (count, False)
        assert 2 <= count < ROWS
        assert not padded.weight[entry, count:].any()
        for name in (*COLUMNS, "size"):
            found = getattr(padded, name)[entry, :count]
            np.testing.assert_allclose(found, halos[name].detach(), rtol=1e-12)
        expected = torch.autograd.grad(loss_of(halos, torch), leaves, materialize_grads=True)
        assert [bool(grad.any()) for grad in expected] == [True, True, True, finder is soft]
        for found, wanted in zip(gradients, expected, strict=True):
            np.testing.assert_allclose(found[entry], wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfof.ParticleMeshWarning")
def test_the_halo_field_has_the_values_and_gradients_of_pytorch(jax):
    edges, names = [2e13, 5e13, np.inf], ("position", "velocity", "probability")

    def loss_of(field, number, library):
        vectors = library.sin(field.position + field.velocity / 50).sum(1)
        return (number[0] * vectors + number[1] * field.probability).sum()

    def loss(inputs):
        given = {"box_size": 16.0, "omega_matter": inputs[2], "scale_factor": inputs[3]}
        field = torchfof.jax.halo_field(*inputs[:2], edges=edges, **given)
        return loss_of(field, field.number, jax.numpy), field

    run = torchfof.simulate(torch.randn(8, 8, 8, dtype=torch.float64), 16.0, sigma8=1.0)
    inputs = run.positions, run.velocities, *torch.tensor([0.3, 0.9]).double()
    batch = [value.numpy()[None] for value in inputs]
    gradients, found = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch))

    leaves = [value.clone().requires_grad_() for value in inputs]
    field = torchfof.halo_field(snapshot_of(*leaves, box=16.0))
    number = field.number(edges)
    assert number.sum() > 0.1
    np.testing.assert_allclose(found.number[0], number.detach(), rtol=1e-9)
    for name in names:
        np.testing.assert_allclose(
            getattr(found, name)[0], getattr(field, name).detach(), rtol=1e-9
        )
    expected = torch.autograd.grad(loss_of(field, number, torch), leaves)
    for ours, wanted in zip(gradients, expected, strict=True):
        assert wanted.any()
        np.testing.assert_allclose(ours[0], wanted, rtol=1e-7, atol=1e-12)


def test_an_overflow_keeps_the_largest_and_says_so(jax):
    positions = np.repeat([[0.0], [2], [4]], [9, 60, 45], 0)
    for rows, overflow in ((2, True), (3, False)):
        halos = torchfof.jax.find_halos(positions, 0.5, rows=rows, min_members=5)
        assert (halos.count.item(), halos.overflow.item()) == (3, overflow)
        assert halos.size.tolist() == [60, 45, 9][:rows]
        assert (halos.mass.dtype, halos.velocity) == (np.float32, None)


def test_fof_links_at_the_exact_length_and_passes_no_gradient(jax):
    """In float32, the length would round up to the distance of the last two."""
    line = np.array([[0.95], [0.5], [0.02], [0.125], [0.25]], np.float32)

    def labels(positions):
        return torchfof.jax.fof(positions, 0.125 - 1e-12, box_size=1.0)

    assert jax.jit(jax.vmap(labels))(np.stack([line, line[::-1]])).tolist() == [
        [0, 1, 0, 0, 4],
        [0, 1, 1, 3, 1],
    ]
    gradient = jax.jit(jax.grad(lambda x: x[labels(x)].sum()))(line)
    assert np.ravel(gradient).tolist() == [3, 1, 0, 0, 1]


def test_a_box_without_haloes_has_a_gradient_of_zero(jax):
    def count(positions):
        given = {"rows": 2, "box_size": BOX, "omega_matter": 0.3}
        return torchfof.jax.find_halos_soft(positions, **given).weight.sum()

    value, gradient = jax.jit(jax.value_and_grad(count))(np.eye(3, dtype=np.float32))
    assert value.item() == 0
    assert not np.any(gradient)


def test_other_derivatives_raise(jax):
    def size(factor):
        return torchfof.jax.find_halos(factor * clumps()[0], 0.5, rows=1).rms_radius[0] ** 2

    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.jacfwd(size))(1.0)
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.jit(jax.grad(jax.grad(size)))(1.0)


def test_bad_input_names_its_cause(jax):
    positions = clumps()[0]

    def find(positions=positions, **changes):
        given = {"rows": 2, "box_size": BOX, "omega_matter": 0.3} | changes
        return jax.block_until_ready(torchfof.jax.find_halos_soft(positions, **given))

    for call, error, message in (
        (lambda: find(positions.astype(int)), TypeError, "float32 or float64"),
        (lambda: find(positions[0]), ValueError, r"shape \[N, D\]"),
        (lambda: find(rows=0), ValueError, "rows must be 1 or more"),
        (lambda: jax.jit(lambda x: find(box_size=x))(BOX), TypeError, "box_size .* static"),
        (lambda: jax.jit(lambda x: find(min_members=x))(5), TypeError, "min_members .* static"),
        (lambda: find(box_size=None), Exception, "must fill a periodic box"),
        (lambda: find(positions * np.nan), Exception, "positions contain NaN"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_without_jax_the_error_names_the_extra(monkeypatch):
    for name in ("torchfof.jax", "torchfof.jax._callbacks"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"torchfof\[jax\]"):
        importlib.import_module("torchfof.jax")
