"""Sampled haloes of a clustered set, against drawing every pair's coin in every sample."""

import math

import numpy as np
import pytest
import torch
from oracles import array, components, squared_distance

import torchfof

LENGTH, ALPHA, TAIL, LEAST, BOX = 0.04, 8.0, 1e-3, 6, [1.0, 1.0, 0.0]


def mixed(word):
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


def heads(seed, first, second, chance, sample):
    key = (first.astype(np.uint64) << np.uint64(32)) | second.astype(np.uint64)
    stream = mixed(mixed(np.array([seed], np.uint64)) ^ mixed(key))
    step = np.uint64(sample * 0x9E3779B97F4A7C15 % 2**64)
    return mixed(stream + step) >> np.uint64(11) < chance * 2.0**53


def of_size(size):
    return size**1.5 * (size >= LEAST)


def by_brute_force(x, keep, seed, samples):
    """The mean over samples of a sum over haloes, and its gradients by positions and logits."""
    squared = squared_distance(x[:, None], x, BOX)
    i, j = np.nonzero(np.triu(squared <= LENGTH**2 * (1 + math.log(1 / TAIL - 1) / ALPHA), 1))
    chance = 1 / (1 + np.exp(-ALPHA * (1 - squared[i, j] / LENGTH**2)))
    apart = x[i] - x[j] - np.round(x[i] - x[j]) * BOX
    value, by_pair, by_keep, every = 0.0, np.zeros(len(i)), np.zeros(len(x)), np.arange(len(x))
    for sample in range(samples):
        kept, linked = heads(seed, every, every, keep, sample), heads(seed, i, j, chance, sample)
        both = kept[i] & kept[j]
        group = components(len(x), i[linked & both], j[linked & both])
        size = np.bincount(group, minlength=len(x))
        value += of_size(size).sum()
        a, b = size[group[i]], size[group[j]]
        by_pair += both * (group[i] != group[j]) * (of_size(a + b) - of_size(a) - of_size(b))
        for one in every[~kept]:
            friends = np.append(j[linked & (i == one)], i[linked & (j == one)])
            parts = size[np.unique(group[friends[kept[friends]]])]
            by_keep[one] += of_size(1 + parts.sum()) - of_size(parts).sum()
    pull = (-2 * ALPHA / LENGTH**2 * chance * by_pair)[:, None] * apart
    by_positions = np.zeros_like(x)
    np.add.at(by_positions, i, pull)
    np.add.at(by_positions, j, -pull)
    return value / samples, by_positions / samples, keep * by_keep / samples


@pytest.mark.parametrize(
    ("samples", "pairs", "dtype", "dropping"),
    [
        (4, "store", torch.float32, False),
        (35, "stream", torch.float64, False),
        (3, "store", torch.float64, True),
    ],
)
def test_work_shared_between_samples_changes_nothing(device, samples, pairs, dtype, dropping):
    random = np.random.default_rng(samples)
    centers = np.append(random.random((3, 3)), [[0, 0, 0.5]], 0)  # one lies across two faces
    clumps = centers[:, None] + 0.04 * random.normal(size=(4, 100, 3)) * random.random((4, 100, 1))
    points = random.permutation(np.append(clumps.reshape(-1, 3), random.random((300, 3)), 0)) % 1
    positions = torch.tensor(points, dtype=dtype, device=device, requires_grad=True)
    logits = torch.tensor(random.normal(3, 1, 700), device=device, requires_grad=True)
    rows = torchfof.sample_halos(
        positions,
        LENGTH,
        alpha=ALPHA,
        samples=samples,
        keep_logits=logits if dropping else None,
        generator=torch.Generator().manual_seed(1),
        tail=TAIL,
        pairs=pairs,
        box_size=[1.0, 1.0, None],
        min_members=LEAST,
    )
    value = (rows.weight * rows.size.double() ** 1.5).sum()
    found = value, *torch.autograd.grad(value, (positions, logits), materialize_grads=True)

    seed = int(torch.randint(2**62, (), generator=torch.Generator().manual_seed(1)))
    keep = array(logits.sigmoid()) if dropping else np.ones(700)
    expected = by_brute_force(array(positions).astype(float), keep, seed, samples)
    assert np.count_nonzero(expected[1]) > 100
    for ours, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(array(ours), right, rtol=0, atol=1e-5 * np.abs(right).max())


def test_a_loss_of_masses_alone_has_a_gradient_of_zero(device):
    positions = torch.rand(50, 2, device=device, requires_grad=True)
    rows = torchfof.sample_halos(positions, 0.2, samples=2)
    assert len(rows) > 0
    assert not torch.autograd.grad(rows.mass.sum(), positions)[0].any()
