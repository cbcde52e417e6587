"""The distribution of a host's mass: a mixture of triangles in x = ln(n + 1/2), for n members.

Each triangle is a linear B-spline of unit area, which peaks at one knot and ends at the next on
either side. The first and the last are half triangles. A host of n members counts as anywhere from
n - 1/2 to n + 1/2, so the haloes of n members or more are those above n - 1/2.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

MIN_MEMBERS = 25
# The gaps between knots, in x, grow geometrically from the low end, where most haloes are. The
# last knot is at 76,000 members.
KNOT_COUNT, FIRST_WIDTH, WIDTH_GROWTH = 24, 0.16, 1.065
# The nodes between two knots at which an occupation is evaluated. They are at most 0.014 dex apart.
OCCUPATION_ORDER = 32


@functools.cache
def _knots() -> tuple[float, ...]:
    widths = FIRST_WIDTH * WIDTH_GROWTH ** np.arange(KNOT_COUNT - 1)
    return tuple((math.log(MIN_MEMBERS) + np.append(0, widths.cumsum())).tolist())


def max_members() -> float:
    return math.exp(_knots()[-1])


def densities(members: Tensor) -> Tensor:
    """[..., KNOT_COUNT]: each triangle's probability density in x, at these numbers of members."""
    knots = members.new_tensor(_knots())
    gaps = knots.diff()
    below, above = torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]])
    areas = (torch.cat([0 * gaps[:1], gaps]) + torch.cat([gaps, 0 * gaps[:1]])) / 2
    offset = (members + 0.5).log()[..., None] - knots
    return (1 - torch.where(offset < 0, -offset / below, offset / above)).clamp(min=0) / areas


def _nodes(fewest: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The members [..., Q] and the weights in x of a Gauss-Legendre rule, from `fewest` upwards."""
    knots = fewest.new_tensor(_knots())
    nodes, weights = map(fewest.new_tensor, np.polynomial.legendre.leggauss(order))
    starts = torch.maximum(knots[:-1], torch.minimum((fewest[..., None] + 0.5).log(), knots[1:]))
    half_widths = ((knots[1:] - starts) / 2)[..., None]
    members = (starts[..., None] + half_widths * (nodes + 1)).exp() - 0.5
    return members.flatten(-2), (half_widths * weights).flatten(-2)


def halos_above(members: Tensor) -> Tensor:
    """[..., KNOT_COUNT]: for each triangle, the haloes above these sizes per member particle."""
    nodes, weights = _nodes(members, order=3)
    return ((weights / nodes)[..., None] * densities(nodes)).sum(-2)


def occupation_rule(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """A quadrature for any function f of a halo's mass, which is its members n times a mass m.

    Returns:
        The members [Q] at the nodes, and two matrices [Q, KNOT_COUNT] to multiply f(n m) by. The
        first gives the mean of f / n under each triangle, and the second its derivative by ln m.
    """
    knots = torch.tensor(_knots(), dtype=torch.float64, device=device)
    members, weights = _nodes(knots.new_zeros(()), OCCUPATION_ORDER)
    at_knots = densities(knots.exp() - 0.5)
    density = densities(members)
    slope = (at_knots.diff(dim=0) / knots.diff()[:, None]).repeat_interleave(OCCUPATION_ORDER, 0)
    # The derivative is the integral of (df / dx) density / e^x. Integrating that by parts leaves no
    # derivative of f, and adds a term at each end, so the ends become two more nodes.
    inside = (weights / (members + 0.5))[:, None] * (density - slope)
    first, last = knots[:1].exp(), knots[-1:].exp()
    return (
        torch.cat([members, first - 0.5, last - 0.5]),
        torch.cat([(weights / members)[:, None] * density, 0 * at_knots[:2]]),
        torch.cat([inside, -at_knots[:1] / first, at_knots[-1:] / last]),
    )
