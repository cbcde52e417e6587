"""Redshift space and power multipoles, against Kaiser's formula, Poisson noise and direct sums."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import array
from scipy.special import eval_legendre

import torchfof
from torchfof import power_multipoles, redshift_space

COSMOLOGY = torchfof.Cosmology(0.3)
FLOW = 100 * 0.5 * math.sqrt(0.3 * 8 + 0.7)  # a H at a = 0.5


def waves(size):
    return np.stack(np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 3, indexing="ij"), -1)


def binned(k, power, edges, axis=2):
    norm = np.linalg.norm(k, axis=-1)
    mu, modes = k[..., axis] / np.maximum(norm, 1e-9), np.histogram(norm, edges)[0]
    terms = [(2 * order + 1) * power * eval_legendre(order, mu) for order in (0, 2, 4)]
    return np.array([np.histogram(norm, edges, weights=term)[0] / modes for term in terms])


@pytest.mark.parametrize("axis", [0, 2])
def test_kaiser(device, axis):
    """A lattice in a box of 2 pi, slightly displaced by modes that all have one amplitude."""
    size, amplitude, f = 20, 1e-7, 0.8
    k, noise = waves(size), np.fft.fftn(np.random.default_rng(0).normal(size=(size,) * 3))
    squared = np.square(k).sum(-1)
    delta = amplitude * noise / np.abs(noise) * (squared < 81) / np.maximum(squared, 1)
    shift = np.fft.ifftn(1j * k * delta[..., None], axes=(0, 1, 2), norm="forward").real
    # An eighth of a cell off the nodes, the lattice's strongest images cancel.
    lattice = 2 * math.pi * (k / size + 1 / 8 / 60)
    x, v = (
        torch.tensor(part.reshape(-1, 3), device=device)
        for part in (lattice + shift, FLOW * f * shift)
    )
    snapshot = torchfof.Snapshot(x, v, None, None, 2 * math.pi, 0.5, COSMOLOGY)
    edges, seen = [0.5, 2.5, 4.5, 8.5], redshift_space(snapshot, axis=axis)
    found = power_multipoles(seen, 60, edges=edges, axis=axis, subtract_shot_noise=False)
    found = array(found.value) / (amplitude**2 * (2 * math.pi) ** 3)
    kaiser = (1 + f * k[..., axis] ** 2 / np.maximum(squared, 1)) ** 2
    np.testing.assert_allclose(found, binned(k, kaiser, edges, axis), atol=0.005)
    # The hexadecapole feels how few directions the modes have, and is checked above only.
    closed = [1 + 2 * f / 3 + f**2 / 5, 4 * f / 3 + 4 * f**2 / 7]
    np.testing.assert_allclose(found[:2, -1], closed, rtol=0.01)


@pytest.mark.parametrize("scheme", ["cic", "tsc"])
@pytest.mark.parametrize("interlace", [False, True])
def test_a_lone_point_is_all_shot_noise(device, scheme, interlace):
    """On average over its place in a cell, and right up to the Nyquist wavenumber."""
    # The power is a polynomial in each eighth of the cell, and they are all alike.
    nodes, shares = (torch.tensor(part) for part in np.polynomial.legendre.leggauss(3))
    places = torch.cartesian_prod(*[(nodes + 1) / 4] * 3).to(device)
    options = {"box_size": 5.0, "edges": [0, 2, 3, 9], "scheme": scheme, "interlace": interlace}
    found = np.stack([array(power_multipoles(x[None], 5, **options).value) for x in places], -1)
    shares = array(torch.cartesian_prod(*[shares / 2] * 3).prod(1))
    assert np.abs(found @ shares).max() < 1e-9 * np.abs(found).max()


def test_poisson_noise(device):
    positions, weights = 50 * torch.rand(3000, 3).to(device), torch.rand(3000).to(device)
    options = {"box_size": 50.0, "weights": weights}
    raw = power_multipoles(positions, 24, subtract_shot_noise=False, **options)
    assert raw.shot_noise.item() == pytest.approx(50**3 / 3000 * 4 / 3, rel=0.03)
    error = raw.shot_noise * (2 / raw.modes * raw.k.new_tensor([[1], [5], [9]])).sqrt()
    assert ((raw.value[0] - raw.shot_noise) / error[0]).abs().max() < 3.5
    assert (power_multipoles(positions, 24, **options).value / error).abs().max() < 3.5


@pytest.fixture
def halos(sample):
    found = torchfof.find_halos(
        sample.positions, 0.2, box_size=33.5, velocities=sample.velocities, min_members=5
    )
    return dataclasses.replace(found, weight=torch.rand_like(found.weight))


def test_auto_and_cross_power_against_direct_sums(halos):
    k = 2 * math.pi / 33.5 * waves(13)
    edges, others = 2 * math.pi / 33.5 * np.arange(0.5, 7), (halos.position[::2] + 0.7).flip(0)

    def modes(positions, weights):
        return np.exp(-1j * k @ array(positions).T) @ array(weights / weights.sum())

    number, mass = halos.weight.double(), (halos.weight * halos.mass).double()
    a, b, c = modes(halos.position, number), modes(halos.position, mass), modes(others, mass[::2])
    cases = [
        ({}, a * a.conj() - (number.square().sum() / number.sum() ** 2).item()),
        (
            {"other_weights": halos.mass},
            a * b.conj() - (number @ mass / number.sum() / mass.sum()).item(),
        ),
        ({"other": others, "other_weights": mass[::2]}, a * c.conj()),
    ]
    for options, power in cases:
        expected = binned(k, 33.5**3 * power.real, edges)
        errors = [
            np.abs(
                array(power_multipoles(halos, 24, edges=edges, **options, **how).value) - expected
            )
            for how in ({}, {"interlace": False, "scheme": "cic"})
        ]
        assert errors[0].max() < 1e-3 * np.abs(expected).max() < errors[1].max()


def test_many_draws_of_a_halo_have_its_shot_noise(sample):
    search = {"linking_length": 0.2, "box_size": 33.5}
    exact = torchfof.find_halos(sample.positions, **search)
    drawn = torchfof.sample_halos(sample.positions, alpha=1e12, samples=2, **search)
    found, expected = (power_multipoles(rows, 8, weights=rows.mass) for rows in (drawn, exact))
    torch.testing.assert_close(vars(found), vars(expected), rtol=1e-4, atol=0.01)


def test_a_batch_of_clouds_is_not_mixed(halos):
    clouds = dataclasses.replace(halos, batch=halos.size % 2)
    for statistic, bins in ((power_multipoles, 4), (torchfof.mass_function, [1, 100])):
        statistic(clouds[clouds.batch == 1], bins)
        with pytest.raises(ValueError, match="select one"):
            statistic(clouds, bins)


def test_a_catalog_in_redshift_space(halos):
    seen = redshift_space(halos, axis=1, cosmology=COSMOLOGY, scale_factor=0.5)
    expected = array(halos.position + halos.velocity * halos.velocity.new_tensor([0, 1, 0]) / FLOW)
    assert (expected != expected % 33.5).any()
    np.testing.assert_allclose(array(seen.position), expected % 33.5, atol=1e-5)
    assert seen.settings["line_of_sight"] == 1
    with pytest.raises(ValueError, match="pass `cosmology`"):
        redshift_space(halos)
    kiloparsecs = dataclasses.replace(halos, units=torchfof.Units(length="kpc/h"))
    with pytest.raises(ValueError, match="Mpc/h and km/s"):
        redshift_space(kiloparsecs, cosmology=COSMOLOGY, scale_factor=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": (0, 1)}, "even numbers"),
        ({"axis": 3}, "no axis 3"),
        ({"scheme": "pcs"}, "'cic' or 'tsc'"),
        ({"weights": torch.zeros(5)}, "not 0"),
        ({"box_size": None}, "periodic box"),
        ({"mesh": (4, 4)}, "2 entries"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        power_multipoles(torch.rand(5, 3), **{"mesh": 4, "box_size": 1.0, **options})


def test_every_position_of_a_halo_moves_to_redshift_space(sample, tmp_path):
    found = torchfof.find_halos_bound(sample)[:20]
    halos = torchfof.measure_halos(found, sample)
    step = torch.zeros_like(halos.position)
    step[:, 1] = halos.velocity[:, 1] / 100  # a = 1

    def assert_moved(seen, real):
        apart = (seen - real - step).cpu() / sample.box_size
        assert (apart - apart.round()).abs().max() < 1e-6

    seen = torchfof.redshift_space(halos, axis=1)
    assert_moved(seen.position, halos.position)
    assert_moved(seen.center, halos.center)
    torchfof.export_catalog(seen, tmp_path / "out_0.list")
    assert_moved(torchfof.load_catalog(tmp_path / "out_0.list").position.to(step), halos.center)

    # The order of the two steps does not matter, nor does a file between them.
    torchfof.save_catalog(torchfof.redshift_space(found, axis=1), tmp_path / "seen.hdf5")
    later = torchfof.measure_halos(torchfof.load_catalog(tmp_path / "seen.hdf5"), sample)
    assert_moved(later.center, halos.center)
    torch.testing.assert_close(later.m200c, halos.m200c, equal_nan=True, rtol=1e-4, atol=0)


def test_a_contrast_does_not_depend_on_the_sign_of_the_weights(sample):
    halos = torchfof.find_halos(sample)
    weights = halos.size.log() - 3.2
    assert weights.min() < 0 < weights.sum()
    plus, minus = (torchfof.power_multipoles(halos, 8, weights=w) for w in (weights, -weights))
    torch.testing.assert_close(minus.value, plus.value)
    torch.testing.assert_close(minus.shot_noise, plus.shot_noise)
    with pytest.raises(ValueError, match="not 0"):
        torchfof.power_multipoles(halos[:2], 8, weights=weights.new_tensor([1, -1]))
