"""The V-Net, its inputs and its tiles."""

import dataclasses

import numpy as np
import pytest
import torch
from oracles import array, clumps, separation
from torchfof.training._config import load_config
from torchfof.training._crops import SYMMETRIES, apply_symmetry, read_crop

from torchfof import _C
from torchfof._classifier.architecture import INPUTS, Architecture
from torchfof._classifier.channels import channels_of
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.network import Network
from torchfof._classifier.vnet import VNet
from torchfof._ops.library import native

DISCRETE_INPUTS = tuple(name for name, entry in INPUTS.items() if not entry.continuous)


def test_the_paper_has_8_4_million_parameters():
    config = load_config("paper")
    assert round(sum(p.numel() for p in Network(config.model).parameters()) / 1e6, 1) == 8.4
    assert (len(config.model.site_names), config.training.learning_rate) == (6, 1e-3)


@pytest.mark.parametrize("step_kernel", [2, 3])
def test_the_vnet_is_periodic_and_reaches_no_further_than_it_says(step_kernel):
    vnet = VNet(2, Architecture(width=4, step_kernel=step_kernel)).double().eval()
    x = torch.randn(1, 2, 64, 4, 8, dtype=torch.float64, requires_grad=True)
    shift = {"shifts": (8, 4), "dims": (2, 4)}
    torch.testing.assert_close(vnet(x.roll(**shift)), vnet(x).roll(**shift))
    for middle in range(30, 34):
        reached = torch.autograd.grad(vnet(x)[:, :, middle].sum(), x)[0].abs().sum((0, 1, 3, 4))
        assert 10 < (reached.nonzero() - middle).abs().max() <= vnet.reach


def test_kernels_of_two_are_a_transposed_convolution():
    up = VNet(1, Architecture(width=3, step_kernel=2, batch_norm=False)).ups[0]
    x = torch.randn(2, 12, 2, 3, 4)
    torch.testing.assert_close(up(x), up.convolution(x).relu())


@pytest.mark.parametrize(("side", "tile"), [(36, 12), (13, 5)])
@pytest.mark.parametrize(
    "shape",
    [
        {"levels": 2},
        {"convolutions": 1, "step_kernel": 2, "levels": 2, "inputs": DISCRETE_INPUTS},
        {"convolutions": 1, "step_kernel": 2, "levels": 2, "inputs": ("meshes",)},
        {"convolutions": 1, "levels": 1, "inputs": ("meshes",), "pruned": True},
        {"convolutions": 1, "levels": 1, "inputs": ("spheres",), "pruned": True},
    ],
)
def test_tiles_give_the_whole_box(untrained, simulated, side, tile, shape):
    classifier, snapshot = untrained(**shape), simulated(side)
    with torch.no_grad():
        whole, tiled = classifier.logits(snapshot), classifier.logits(snapshot, tile=tile)
    assert whole.std() > 1e-3
    torch.testing.assert_close(tiled, whole, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("precision", ["highest", "medium"])
def test_no_tile_runs_in_reduced_precision(untrained, simulated, precision):
    backends, classifier, seen = torch.backends, untrained(levels=2), set()
    switches = backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul
    classifier.network.register_forward_hook(
        lambda *_: seen.update(s.fp32_precision for s in switches)
    )
    snapshot = simulated(8)
    torch.set_float32_matmul_precision(precision)
    try:
        before = [switch.fp32_precision for switch in switches]
        classifier.predict(snapshot)
        assert [switch.fp32_precision for switch in switches] == before
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "tf32" in before
    assert "ieee" in seen <= {"ieee", "none"}


def numbered(side, tile, x_fastest):
    """The ID of each site, with sites in z-fastest order."""
    tiles = side // tile
    ids = np.arange(side**3).reshape((tiles,) * 3 + (tile,) * 3).transpose(0, 3, 1, 4, 2, 5)
    ids = ids.reshape(side, side, side)
    return torch.tensor((ids.T if x_fastest else ids).flatten())


@pytest.mark.parametrize(
    ("tile", "x_fastest", "first"), [(32, 0, 1), (32, 1, 0), (8, 0, 1), (2, 1, 0)]
)
def test_any_numbering_order_and_shift_give_the_same_lattice(sample, tile, x_fastest, first):
    ids = numbered(32, tile, x_fastest).to(sample.ids.device)[sample.ids - 1] + first
    moved = dataclasses.replace(sample, ids=ids, positions=sample.positions + 13.0)
    lattice = find_lattice(moved)
    assert torch.equal(lattice.order, sample.ids.argsort())
    sites = np.indices((32,) * 3).reshape(3, -1).T * sample.spacing
    expected = separation(array(sample.positions[lattice.order]), sites, 33.5) / sample.spacing
    found = channels_of(InputContext(moved, lattice, Architecture(), "m200b")).sites.flatten(0, 2)
    np.testing.assert_allclose(array(found[:, :3]), expected, atol=0.4)


def test_ids_that_form_no_lattice(sample):
    site = sample.ids.cpu() - 1
    in_tiles = numbered(32, 8, False)[site]
    cases = {
        "no IDs": None,
        "gaps or repeats": site.clamp(min=1),
        "no numbering": torch.randperm(len(site)),
        "no neighbors": in_tiles - in_tiles % 512 + torch.randperm(512)[in_tiles % 512],
    }
    for message, ids in cases.items():
        with pytest.raises(ValueError, match=message):
            find_lattice(dataclasses.replace(sample.to("cpu"), ids=ids))


@pytest.mark.parametrize("blocks", [1, 2, 5])
@pytest.mark.parametrize("instructions", _C.instruction_sets())
@pytest.mark.parametrize(("crowd", "rtol", "atol"), [(0, 1e-4, 1e-3), (1500, 1e-3, 2e-2)])
def test_kernel_sums_over_the_centers_of_cells(device, blocks, instructions, crowd, rtol, atol):
    rng = np.random.default_rng(0)
    positions, queries = clumps(rng, 500, 3), 3 * rng.random((60, 3)) - 1
    positions = np.concatenate([positions, 0.51 + 0.01 * rng.random((crowd, 3))])
    inside = positions % 1 * blocks
    _, cell, mass = np.unique(
        (3 * inside).astype(int), axis=0, return_inverse=True, return_counts=True
    )
    centers = np.stack([np.bincount(cell.ravel(), x) / mass for x in inside.T], 1)
    images = blocks * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)
    d = centers[:, None] + images - (queries % 1 * blocks)[:, None, None]
    u = np.clip(1 - (d**2).sum(-1, keepdims=True), 0, None)
    expected = (mass[:, None, None] * u**2 * np.concatenate([u, np.ones_like(u), d], -1)).sum(
        (1, 2)
    )
    before = _C.instruction_set()
    _C.use_instruction_set(instructions)
    found = native._density_sums(
        *(torch.tensor(x, device=device) for x in (positions, queries)), 1.0, blocks
    )
    _C.use_instruction_set(before)
    np.testing.assert_allclose(array(found), expected, rtol=rtol, atol=atol)


def test_the_48_symmetries_turn_a_gradient_with_its_field():
    field = np.random.default_rng(0).normal(size=(5, 5, 5))

    def with_gradients(scalar):
        return np.stack([*np.gradient(scalar), *np.gradient(scalar**2), scalar], -1)

    results = [
        apply_symmetry(with_gradients(field), symmetry, 2) for symmetry in range(len(SYMMETRIES))
    ]
    assert len({result.tobytes() for result in results}) == 48
    for result in results:
        np.testing.assert_allclose(result, with_gradients(result[..., -1]), atol=1e-12)


def test_crops_wrap():
    volume = np.arange(5**3 * 2).reshape(5, 5, 5, 2)
    expected = np.tile(volume, (4, 4, 4, 1))[3:15, 4:16, 0:12]
    np.testing.assert_array_equal(read_crop(volume, np.array([3, -1, 5]), 12), expected)
