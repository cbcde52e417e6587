"""Many clouds in one call, against brute force and against a loop over them."""

import numpy as np
import pytest
import torch
from oracles import array, brute_force_fof, clumps

import torchfof
from torchfof._finders.batches import SMALL_CLOUD


def clouds(rng, dims, dtype=np.float32):
    """Small and large ones on top of each other, shuffled, with gaps in their numbers."""
    sizes = [1, 40, SMALL_CLOUD + 1, 7, SMALL_CLOUD, 2, 90, SMALL_CLOUD + 30]
    batch = rng.permutation(np.repeat([0, 1, 2, 5, 6, 2**40, 2**40 + 1, 9], sizes))
    return (clumps(rng, len(batch), dims) % 1).astype(dtype), batch


def cloud_by_cloud(positions, batch, length, box_size):
    labels = np.empty_like(batch)
    for number in np.unique(batch):
        rows = np.flatnonzero(batch == number)
        labels[rows] = rows[brute_force_fof(positions[rows], length, box_size)]
    return labels


@pytest.mark.parametrize(
    ("dims", "box_size"), [(1, 1.0), (2, (1.0, None)), (3, 1.0), (5, None), (6, 1.0)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_labels(device, dims, box_size, dtype):
    positions, batch = clouds(np.random.default_rng(dims), dims, dtype)
    x, numbers = (torch.tensor(values, device=device) for values in (positions, batch))
    for length in (0.02 * dims, 50.0):
        expected = cloud_by_cloud(positions, batch, length, box_size)
        for algorithm in ("auto", "cells") if dims <= 3 else ("auto",):
            found = torchfof.fof(x, length, box_size=box_size, batch=numbers, algorithm=algorithm)
            np.testing.assert_array_equal(array(found), expected)


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**-40, 1.0, 2.0**40, 2.0**600])
def test_pairs_at_the_linking_length_in_many_clouds(device, scale):
    lengths = np.tile([1.0, np.nextafter(1.0, 2)], 100)
    positions = scale * np.stack([0 * lengths, lengths], 1).reshape(-1, 1)
    batch = np.arange(len(positions)) // 2
    x, numbers = (torch.tensor(values, device=device) for values in (positions, batch))
    with np.errstate(all="ignore"):
        expected = cloud_by_cloud(positions, batch, scale, None)
    np.testing.assert_array_equal(array(torchfof.fof(x, scale, batch=numbers)), expected)


@pytest.mark.parametrize("attach", [False, True])
def test_haloes_and_gradients_are_those_of_a_loop(device, attach):
    rng = np.random.default_rng(0)
    x, batch = (torch.tensor(values, device=device) for values in clouds(rng, 3, np.float64))
    mask, primary = torch.tensor(rng.random((2, len(x))) < 0.8, device=device)
    primary &= batch != 1  # a cloud with nothing to attach to
    given = {"box_size": 1.0, "min_members": 2, "primary": primary if attach else None}
    found = torchfof.find_halos(x.requires_grad_(), 0.05, batch=batch, mask=mask, **given)
    assert (found.size.diff() <= 0).all()
    assert (1 in found.batch) != attach
    total = 0
    for number in batch.unique():
        alone = torchfof.find_halos(x, 0.05, mask=mask & (batch == number), **given)
        part, total = found[found.batch == number], total + alone.rms_radius.sum()
        for name in (*alone.columns, "labels", "member_index"):
            torch.testing.assert_close(getattr(part, name), getattr(alone, name), msg=name)
    gradients = [torch.autograd.grad(loss, x)[0] for loss in (found.rms_radius.sum(), total)]
    torch.testing.assert_close(*gradients)


def test_subhaloes_stay_in_their_cloud(device):
    x, batch = torch.zeros(70, 2, device=device), 3 * (torch.arange(70, device=device) >= 30)
    found = torchfof.find_subhalos(torchfof.find_halos(x, 1.0, batch=batch), x, x)
    assert (found.size.tolist(), found.batch.tolist()) == ([40, 30], [3, 0])


def test_no_particles_and_bad_input():
    x, batch = torch.rand(4, 3), torch.tensor([0, 0, 1, 1])
    assert torchfof.find_halos(x[:0], 1.0, batch=batch[:0]).batch.tolist() == []
    assert torchfof.fof(x, 9.0, batch=np.array([1, 0, 1, 0], np.int32)).tolist() == [0, 1, 0, 1]
    with pytest.raises(TypeError, match="as an integer"):
        torchfof.fof(x, 1.0, batch=batch.float())
    with pytest.raises(ValueError, match=r"batch must have shape \[4\]"):
        torchfof.fof(x, 1.0, batch=batch[:3])
    with pytest.raises(NotImplementedError, match="vmap over positions"):
        torch.vmap(lambda cloud: torchfof.fof(cloud, 1.0, batch=batch))(x[None])
    with pytest.raises(ValueError, match="NaN"):
        torchfof.fof(x * torch.nan, 1.0, batch=batch)
