"""`fof` against the definition."""

import numpy as np
import pytest
import torch
from oracles import array, brute_force_fof, clumps, kd_tree_fof

import torchfof


@pytest.fixture
def fof(device, algorithm):
    def run(positions, length, box_size=None):
        tensor = torch.as_tensor(positions).to(device)
        labels = torchfof.fof(tensor, length, box_size=box_size, algorithm=algorithm)
        assert (labels.dtype, labels.device) == (torch.int64, tensor.device)
        return array(labels)

    return run


@pytest.fixture
def check(fof):
    def run(positions, length, box_size=None):
        expected = brute_force_fof(positions, length, box_size)
        np.testing.assert_array_equal(fof(positions, length, box_size), expected)
        return len(set(expected))

    return run


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


def random_case(seed, dims, dtype):
    rng = np.random.default_rng(seed)
    sides = 10 ** rng.uniform(-3, 3) * 10 ** rng.uniform(-1, 0, dims)
    positions = clumps(rng, rng.integers(2, 350), dims) * sides
    if seed % 3 == 0:
        positions += sides * rng.integers(-3, 4, positions.shape)
    box_size = [float(side) if rng.random() < 0.6 else None for side in sides]
    return positions.astype(dtype), float(sides.max() * 10 ** rng.uniform(-2.5, -0.5)), box_size


def test_random_clumps_in_random_boxes(check, dtype):
    groups = {check(*random_case(seed, 1 + seed % 7 % 3, dtype)) for seed in range(60)}
    assert len(groups) > 30


@pytest.mark.parametrize("dims", [4, 5, 6])
@pytest.mark.parametrize("name", ["tree", "auto"])
def test_more_than_three_dimensions(device, dims, name, dtype):
    for seed in range(12):
        positions, length, box_size = random_case(seed, dims, dtype)
        labels = torchfof.fof(
            torch.tensor(positions, device=device), length, box_size=box_size, algorithm=name
        )
        np.testing.assert_array_equal(array(labels), brute_force_fof(positions, length, box_size))


@pytest.fixture(scope="module")
def many_particles():
    rng = np.random.default_rng(1)
    core = 0.999 + 0.002 * rng.normal(size=(2500, 3))
    positions = np.concatenate([rng.random((50_000, 3)), clumps(rng, 4000, 3), core])
    positions = rng.permutation(positions).astype(np.float32)
    return positions, kd_tree_fof(positions, 0.016, 1.0)


@pytest.mark.parametrize("threads", [1, 2, 3, 8])
def test_any_thread_count(fof, set_threads, many_particles, threads):
    positions, expected = many_particles
    set_threads(threads)
    np.testing.assert_array_equal(fof(positions, 0.016, 1.0), expected)


@pytest.fixture(
    scope="module",
    params=[((15, 65, 65), True), ((65, 65, 15), False), ((65, 15, 65), True), ((200, 200), True)],
)
def nearly_percolating(request):
    """Enough for `cells` to cut every axis in two, and few enough that most links matter."""
    sides, periodic = request.param
    positions = (np.random.default_rng(8).random((25_000, len(sides))) * sides).astype(np.float32)
    periods = [float(side) if periodic else 1000.0 for side in sides]
    return positions, periods if periodic else None, kd_tree_fof(positions, 1.0, periods)


def test_links_across_the_faces_and_edges_of_tiles(fof, nearly_percolating):
    positions, box_size, expected = nearly_percolating
    np.testing.assert_array_equal(fof(positions, 1.0, box_size), expected)


@pytest.mark.parametrize("turns", [-(2**19), 2**19 - 2, 2**19, 2**24])
def test_positions_very_many_boxes_away(check, turns):
    rng = np.random.default_rng(9)
    positions = rng.random((200, 3)) + turns * rng.integers(0, 2, (200, 3))
    assert 20 < check(positions, 0.12, 1.0) < 180


@pytest.mark.parametrize("copies", [30, 300, 6000])
def test_dense_knots_that_single_particles_tie_together(fof, copies):
    """Copies change no group, so the oracle needs only one of each."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        points = rng.uniform(0, 9, (500, 3)).astype(np.float32)
        repeats = np.where(np.arange(500) < 3 + 6000 // copies, copies, 1)
        source = np.concatenate([np.arange(500), rng.permutation(np.arange(500).repeat(repeats))])
        expected = brute_force_fof(points, 1.0, 9.0)[source]
        np.testing.assert_array_equal(fof(points[source], 1.0, 9.0), expected)


def test_no_particle_and_one(fof):
    assert fof(np.zeros((0, 3)), 1.0, 4.0).shape == (0,)
    assert fof(np.ones((1, 2)), 1.0).tolist() == [0]


@pytest.mark.parametrize("box_size", [None, 5.0])
def test_identical_particles_are_not_quadratic(fof, dtype, box_size):
    assert not fof(np.full((400_000, 3), 1.5, dtype), 0.1, box_size).any()


def test_two_dense_clumps_just_out_of_reach_are_not_quadratic(fof):
    positions = np.random.default_rng(0).random((200_000, 3)) * 1e-4
    positions[1::2, 0] += 1.001
    np.testing.assert_array_equal(fof(positions, 1.0), np.arange(len(positions)) % 2)


def test_a_pair_at_exactly_the_linking_length(fof, dtype):
    pair = np.array([[1, 2, 3], [3, 5, 9]], dtype)
    assert fof(pair, 7.0).tolist() == [0, 0]
    assert fof(pair, np.nextafter(7.0, 0)).tolist() == [0, 1]


@pytest.mark.parametrize("box_size", [None, 300.0])
def test_pairs_within_rounding_of_the_linking_length(check, dtype, box_size):
    rng = np.random.default_rng(2)
    first = rng.uniform(0, 300, (300, 3))
    first[::2, 0] = rng.uniform(-0.1, 0.1, 150)
    step = rng.normal(size=first.shape)
    step *= 0.3 / np.linalg.norm(step, axis=1, keepdims=True)
    positions = np.concatenate([first, first + step]) % (box_size or 1000)
    assert 350 < check(positions.astype(dtype), 0.3, box_size) < 550


@pytest.mark.parametrize("spacing", [0.25, 0.1])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_lattice_whose_spacing_is_the_linking_length(check, dtype, spacing, periodic):
    lattice = (np.indices((8, 8, 8)).reshape(3, -1).T * spacing).astype(dtype)
    groups = check(lattice, spacing, 8 * spacing if periodic else None)
    assert (groups == 1) == (spacing == 0.25)


def test_the_far_face_is_the_near_one(fof, dtype):
    positions = np.array([[0, 0, 0], [10, 10, 10], [5, 5, 5], [-10, 30, 9.95], [5, 15, -5]], dtype)
    assert fof(positions, 0.1, 10.0).tolist() == [0, 0, 2, 0, 2]
    assert fof(positions, 0.1, (10.0, 10.0, None)).tolist() == [0, 1, 2, 1, 4]


@pytest.mark.parametrize("length", [0.26, 0.34, 0.51, 0.8, 1.01, 40.0])
def test_a_linking_length_near_the_box_or_above(check, dtype, length):
    for seed in range(12):
        positions = np.random.default_rng(seed).random((2 + seed, 3)).astype(dtype)
        check(positions, length, 1.0)
        check(positions * np.array([1, 1, 9], dtype), length, (1.0, 1.0, 9.0))


@pytest.fixture(scope="module")
def chain():
    place = np.random.default_rng(3).permutation(1_000_000)
    positions = np.zeros((len(place), 3), np.float32)
    positions[:, 1] = place + 0.5 * (place >= 700_000)
    expected = np.where(place < 700_000, np.argmax(place < 700_000), np.argmax(place >= 700_000))
    return positions, expected


def test_a_shuffled_chain_of_a_million(fof, chain):
    positions, expected = chain
    np.testing.assert_array_equal(fof(positions, 1.0), expected)


@pytest.mark.parametrize("box_size", [None, 3e9])
def test_two_clumps_a_billion_linking_lengths_apart(check, box_size):
    positions = np.random.default_rng(4).uniform(0, 8, (500, 3))
    positions[::2] += 1e9
    assert 20 < check(positions, 1.0, box_size) < 400


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_units(check, dtype, scale):
    positions = (clumps(np.random.default_rng(5), 200, 3) * scale).astype(dtype)
    assert 20 < check(positions, 0.03 * scale, scale) < 180


def test_auto_serves_a_range_that_no_grid_can(device):
    positions = torch.tensor([[0, 0], [0, 1e-9], [1e30, 0]], dtype=torch.float64, device=device)
    assert torchfof.fof(positions, 1e-9).tolist() == [0, 0, 2]
    for name in ("cells", "hash"):
        with pytest.raises(ValueError, match=f"'{name}' cannot index.*use algorithm='tree'"):
            torchfof.fof(positions, 1e-9, algorithm=name)


def test_input_that_is_not_contiguous(device, algorithm):
    wide = torch.tensor(clumps(np.random.default_rng(6), 600, 6), device=device)
    for view in (wide[::2, 1::2], wide[:, :3].T.contiguous().T, wide[:1, :3].expand(50, 3)):
        labels = torchfof.fof(view, 0.04, algorithm=algorithm)
        np.testing.assert_array_equal(array(labels), brute_force_fof(array(view), 0.04))


def test_numpy_arrays_of_any_layout():
    positions = clumps(np.random.default_rng(7), 200, 3)
    frozen = positions.copy()
    frozen.flags.writeable = False
    for given in (positions, frozen, positions[::-1], positions.astype(">f4")):
        np.testing.assert_array_equal(torchfof.fof(given, 0.04), brute_force_fof(given, 0.04))


def test_linking_length_from_b():
    assert torchfof.linking_length_from_b(0.2, 64**3, 128.0) == 0.4
    assert torchfof.linking_length_from_b(0.5, 200, (10.0, 80.0)) == pytest.approx(1.0)
    assert torchfof.linking_length_from_b(0.5, 100, 10.0, dims=2) == 0.5
    with pytest.raises(ValueError, match="every axis"):
        torchfof.linking_length_from_b(0.2, 8, (1.0, None))
