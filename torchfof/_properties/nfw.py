"""The concentration of the NFW profile with a given mean radius (Wang et al. 2024)."""

import math

import torch
from torch import Tensor

LIMITS = (0.1, 1000.0)
# Newton's steps in ln c start where the curve is steepest, so none overshoots.
STEEPEST, NEWTON_STEPS = 7.0, 9


def _mean_radius(c: Tensor) -> tuple[Tensor, Tensor]:
    """The mass-weighted mean radius of an NFW sphere over its radius, and its slope in ln c."""
    log, share = c.log1p(), c / (1 + c)
    mean = (c - 2 * log + share) / (c * (log - share))
    return mean, share.square() / (log - share) * (1 - mean) - mean


def concentration_of(mean_radius: Tensor) -> tuple[Tensor, Tensor]:
    """Solves for c from sum(m r) / (M R). Also flags where it lies within LIMITS and is valid."""
    limits = torch.tensor(LIMITS, dtype=torch.float64, device="cpu")
    largest, smallest = _mean_radius(limits)[0].tolist()
    fits = (mean_radius > smallest) & (mean_radius < largest)
    wanted = torch.where(fits, mean_radius, 0.5)
    log_c = torch.full_like(wanted, math.log(STEEPEST))
    for _ in range(NEWTON_STEPS):
        mean, slope = _mean_radius(log_c.exp())
        log_c = log_c + (wanted - mean) / slope
    return log_c.exp(), fits
