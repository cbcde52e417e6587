"""Direct sums over all pairs, and the benchmarks' mocks."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import torch

mocks = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/mocks.py")))


def direct_potential(positions, masses, softening):
    """With the cubic spline of Springel, Yoshida & White 2001, in open space."""
    reach = 2.8 * softening
    x = positions.double() - positions[0].double()
    u = torch.cdist(x, x) / reach
    inner = 14 / 5 + u * u * (-16 / 3 + u * u * (48 / 5 - 32 / 5 * u))
    outer = 16 / 5 - 1 / (15 * u) + u * u * (-32 / 3 + u * (16 + u * (-48 / 5 + 32 / 15 * u)))
    kernel = torch.where(u < 0.5, inner, torch.where(u < 1, outer, 1 / u)).fill_diagonal_(0)
    return -kernel @ masses.double() / reach
