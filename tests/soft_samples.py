"""Small arguments for the operators of soft haloes."""

import torch

from torchfof._ops.library import native


def operator_samples(device):
    positions = 0.1 * torch.randn(60, 3, generator=torch.Generator().manual_seed(0)).to(device)
    masses = 1 + positions[:, 0]
    seeds = torch.tensor([[0, 0, 0, 0.3]], dtype=torch.float64, device=device)
    box, window = [4.0, 4.0, 0.0], [0.6, 1.4, 1.4]
    search = positions, masses, seeds, 2000.0, box, window, 1.0
    spheres, *lists = native._soft_spheres(*search)
    at = positions, masses, positions, spheres, *lists, box, window
    sums = native._soft_sums(*at)
    return {
        "_within": (positions, seeds, box, 1.0),
        "_soft_spheres": search,
        "_soft_sums": at,
        "_soft_tangent": (*at, sums, positions, masses, positions, sums[:, 0]),
        "_soft_backward": (*at, sums, spheres, sums),
    }
