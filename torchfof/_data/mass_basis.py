"""The distribution of a host's mass: a mixture of triangles in ln n, for a host of n members.

Each triangle is a linear B-spline of unit area, which peaks at one knot and ends at the next on
either side. The first and the last are half triangles. A host of n members counts as anywhere from
n to n + 1, so the haloes above n particle masses are those of n or more.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

MIN_MEMBERS = 25
# The gaps between knots, in ln n, grow geometrically from the low end, where most haloes are. The
# last knot is at 76,000 members.
KNOT_COUNT, FIRST_WIDTH, WIDTH_GROWTH = 24, 0.16, 1.065


@functools.cache
def _knots() -> tuple[float, ...]:
    widths = FIRST_WIDTH * WIDTH_GROWTH ** np.arange(KNOT_COUNT - 1)
    return tuple((math.log(MIN_MEMBERS) + np.append(0, widths.cumsum())).tolist())


def max_members() -> float:
    return math.exp(_knots()[-1])


def densities(log_members: Tensor) -> Tensor:
    """[..., KNOT_COUNT]: each triangle's probability density at these values of ln n."""
    knots = log_members.new_tensor(_knots())
    gaps = knots.diff()
    below, above = torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]])
    areas = (torch.cat([0 * gaps[:1], gaps]) + torch.cat([gaps, 0 * gaps[:1]])) / 2
    offset = log_members[..., None] - knots
    return (1 - torch.where(offset < 0, -offset / below, offset / above)).clamp(min=0) / areas


def quadrature(log_lowest: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """A Gauss-Legendre rule for sums over haloes, from each ln n in `log_lowest` [...] upwards.

    Returns:
        The members [..., Q] at the nodes, and weights [..., Q, KNOT_COUNT]. Summed with f(n) at the
        nodes, the weights give the integral of f(n) / n under each triangle.
    """
    knots = log_lowest.new_tensor(_knots())
    nodes, weights = map(log_lowest.new_tensor, np.polynomial.legendre.leggauss(order))
    starts = torch.maximum(knots[:-1], torch.minimum(log_lowest[..., None], knots[1:]))
    half_widths = ((knots[1:] - starts) / 2)[..., None]
    log_members = (starts[..., None] + half_widths * (nodes + 1)).flatten(-2)
    members = log_members.exp()
    # The range from n to n + 1 stands for n members, which is half a member below its middle.
    shares = (half_widths * weights).flatten(-2) / (members - 0.5)
    return members, shares[..., None] * densities(log_members)


def halos_above(log_members: Tensor) -> Tensor:
    """[..., KNOT_COUNT]: for each triangle, the haloes above these ln n per member particle."""
    return quadrature(log_members, order=3)[1].sum(-2)
