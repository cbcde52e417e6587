"""The concentration of the NFW profile with a given mean radius (Wang et al. 2024)."""

import math

import torch
from torch import Tensor

LIMITS = (0.1, 1000.0)
# Newton's steps in ln c start where the curve is steepest, so none overshoots.
STEEPEST, STEPS = 7.0, 9


def _mean_radius(c: Tensor) -> tuple[Tensor, Tensor]:
    """Of the mass within a sphere, over that sphere's radius; and its slope in ln c."""
    log, share = c.log1p(), c / (1 + c)
    mean = (c - 2 * log + share) / (c * (log - share))
    return mean, share.square() / (log - share) * (1 - mean) - mean


def concentration_of(mean_radius: Tensor) -> tuple[Tensor, Tensor]:
    """From the sum of m r over M R; and whether it lies within LIMITS. If not, it is a stand-in."""
    most, least = _mean_radius(torch.tensor(LIMITS, dtype=torch.float64, device="cpu"))[0].tolist()
    fits = (mean_radius > least) & (mean_radius < most)
    wanted = torch.where(fits, mean_radius, 0.5)
    log = torch.full_like(wanted, math.log(STEEPEST))
    for _ in range(STEPS):
        mean, slope = _mean_radius(log.exp())
        log = log + (wanted - mean) / slope
    return log.exp(), fits
