"""Painting, spectra and the mass function against closed forms and plain NumPy."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import array, separation
from scipy.ndimage import gaussian_filter

import torchfof


@pytest.mark.parametrize(("mesh", "box"), [((5, 4), (2.0, 3.0)), ((3, 4, 6), (1.0, 1.0, 2.0))])
def test_painting_is_a_product_of_triangles(device, mesh, box):
    positions = 8 * torch.rand(40, len(mesh), dtype=torch.float64, device=device) - 3
    weights = torch.rand_like(positions[:, 0])
    cell = np.divide(box, mesh)
    nodes = np.moveaxis(np.indices(mesh), 0, -1)[..., None, :] * cell
    shares = np.clip(1 - np.abs(separation(array(positions), nodes, box)) / cell, 0, 1).prod(-1)
    painted = torchfof.paint(positions, mesh, box_size=box, weights=weights)
    np.testing.assert_allclose(array(painted), shares @ array(weights), atol=1e-12)


@pytest.fixture
def catalog(sample):
    found = torchfof.find_halos(sample.positions.double(), 0.2, box_size=sample.box_size)
    return dataclasses.replace(found, weight=torch.rand_like(found.weight))


def test_painting_a_catalog_counts_its_weights(catalog):
    expected = torchfof.paint(
        catalog.position, 8, box_size=33.5, weights=catalog.weight * catalog.mass
    )
    torch.testing.assert_close(torchfof.paint(catalog, 8, weights=catalog.mass), expected)
    with pytest.raises(ValueError, match="periodic box"):
        torchfof.paint(catalog.position, 8)


def test_smoothing(device):
    field = torch.randn(24, 30, dtype=torch.float64, device=device)
    expected = gaussian_filter(array(field), (3, 2), mode="wrap", truncate=8)
    np.testing.assert_allclose(
        array(torchfof.smooth(field, 6.0, box_size=(48.0, 90.0))), expected, atol=1e-8
    )


@pytest.mark.parametrize("shape", [(8, 8, 8), (6, 7), (7, 6)])
def test_spectra_against_a_full_transform(device, shape):
    a, b = torch.randn(2, *shape, dtype=torch.float64, device=device)
    k = (
        np.linalg.norm(
            np.meshgrid(*(np.fft.fftfreq(n, 5 / n) for n in shape), indexing="ij"), axis=0
        )
        * 2
        * np.pi
    )
    edges = [0.1, 2.0, 3.1, 20.0]
    modes = np.histogram(k, edges)[0]

    def power(x, y):
        product = (np.fft.fftn(array(x)) * np.fft.fftn(array(y)).conj()).real / a.numel() ** 2
        return np.histogram(k, edges, weights=product)[0] / modes * 5 ** len(shape)

    found = torchfof.power_spectrum(a, box_size=5.0, edges=edges)
    assert found.modes.tolist() == modes.tolist()
    np.testing.assert_allclose(array(found.k), np.histogram(k, edges, weights=k)[0] / modes)
    np.testing.assert_allclose(array(found.value), power(a, a))
    r = torchfof.cross_correlation(a, a + b, box_size=5.0, edges=edges).value
    np.testing.assert_allclose(
        array(r), power(a, a + b) / np.sqrt(power(a, a) * power(a + b, a + b))
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("box", [1000.0, 33.5, 0.7])
def test_a_shell_on_an_edge_falls_whole_into_the_bin_above(device, dtype, box):
    squares = np.square(np.indices((32,) * 3) - 16).sum(0)
    edges = 2 * math.pi / box * torch.arange(1, 16, dtype=dtype)
    found = torchfof.power_spectrum(torch.randn((32,) * 3).to(device), box_size=box, edges=edges)
    assert found.modes.tolist() == np.histogram(squares, np.arange(1, 16) ** 2 - 0.5)[0].tolist()


def test_empty_bins_are_dropped():
    found = torchfof.power_spectrum(
        torch.randn(8, 8), box_size=2 * math.pi, edges=[0, 0.5, 1.2, 1.3]
    )
    assert (found.k.tolist(), found.modes.tolist()) == ([1], [4])


def test_a_batch_is_not_taken_for_a_fourth_dimension():
    fields = torch.randn(2, 4, 4, 4)
    for call in (torchfof.power_spectrum, lambda field, **box: torchfof.smooth(field, 1.0, **box)):
        with pytest.raises(ValueError, match=r"use torch\.vmap"):
            call(fields, box_size=1.0)
        with pytest.warns(UserWarning, match="may be a batch"):
            call(fields.repeat(2, 1, 1, 1), box_size=1.0)
    assert torchfof.power_spectrum(fields, box_size=[1.0] * 4).modes.tolist() == [7 + 18]


@pytest.mark.parametrize(("scheme", "deconvolve"), [("cic", True), ("tsc", "tsc")])
def test_shot_noise_is_flat_once_the_window_is_divided_out(device, scheme, deconvolve):
    positions = 100 * torch.rand(20_000, 3, device=device)
    painted = torchfof.paint(positions, 48, box_size=100.0, scheme=scheme)
    found = torchfof.power_spectrum(painted / painted.mean(), box_size=100.0, deconvolve=deconvolve)
    assert len(found.k) == 24
    assert found.value[8:13].mean().item() == pytest.approx(100**3 / 20_000, rel=0.06)


def test_mass_function(catalog):
    edges = [20, 40, 100, 10_000]
    expected = np.histogram(array(catalog.mass), edges, weights=array(catalog.weight))[0]
    hard = torchfof.mass_function(catalog, edges, softness=0)
    np.testing.assert_allclose(array(hard.count), expected)
    np.testing.assert_allclose(array(hard.density), expected / np.diff(np.log10(edges)) / 33.5**3)
    soft = torchfof.mass_function(catalog, [10, 39.5, 99.5, 10_000], softness=1e-4)
    np.testing.assert_allclose(array(soft.count), expected, rtol=1e-6)
    with pytest.raises(TypeError, match="takes a HaloCatalog"):
        torchfof.mass_function(catalog.mass, edges)
    assert hard.mass[0].item() == pytest.approx(math.sqrt(800))


def test_gradients(catalog):
    def summary(position, mass, weight):
        rows = dataclasses.replace(catalog, position=position, mass=mass, weight=weight)
        field = torchfof.paint(rows, 6, weights=mass)
        smooth = torchfof.smooth(field, 3.0, box_size=33.5)
        return (
            torchfof.power_spectrum(smooth, box_size=33.5).value,
            torchfof.cross_correlation(field, torchfof.paint(rows, 6), box_size=33.5).value,
            torchfof.mass_function(rows, [20, 50, 500]).density,
        )

    inputs = [x.clone().requires_grad_() for x in (catalog.position, catalog.mass, catalog.weight)]
    assert torch.autograd.gradcheck(summary, inputs, fast_mode=True, nondet_tol=1e-8)


@pytest.mark.parametrize("column", ["mass", "m200c", "own"])
@pytest.mark.parametrize("hosts", [False, True])
def test_the_mass_function_of_hosts_and_of_any_column(catalog, column, hosts):
    rows = torch.arange(len(catalog), device=catalog.size.device)
    m200c = torch.where(rows % 4 == 1, math.nan, 0.8 * catalog.mass).requires_grad_()
    halos = dataclasses.replace(catalog, host=torch.where(rows % 3 == 2, 0, -1), m200c=m200c)
    halos, edges = halos.with_column("own", catalog.size * 2), [10, 40, 100, 10**5]
    kept = array(halos[column].isfinite() & ((halos.host < 0) | (not hosts))).astype(bool)
    expected = np.histogram(array(halos[column])[kept], edges, weights=array(halos.weight)[kept])
    found = torchfof.mass_function(halos, edges, softness=0, mass=column, hosts=hosts)
    np.testing.assert_allclose(array(found.count), expected[0])
    torchfof.mass_function(halos, edges, mass="m200c", hosts=hosts).count[1].backward()
    assert m200c.grad.isfinite().all()
    with pytest.raises(ValueError, match="measure_halos adds"):
        torchfof.mass_function(halos, edges, mass="mvir")


def test_only_the_count_of_a_frozen_finder_warns_of_its_derivative(device, recwarn):
    positions = torch.rand(200, 2, device=device, requires_grad=True)
    options = {"linking_length": 0.06, "min_members": 3}

    def count(halos):
        return torchfof.mass_function(halos, [3, 100]).count

    frozen = torchfof.find_halos(positions, **options)
    count(frozen.detach())
    count(torchfof.decorate_masses(frozen))
    count(torchfof.sample_halos(positions, samples=2, **options))
    torchfof.reinforce(count, positions, samples=2, **options)
    assert not recwarn
    with pytest.warns(UserWarning, match="members fixed.*find_halos_soft") as caught:
        count(frozen)
    assert caught[0].filename == __file__
