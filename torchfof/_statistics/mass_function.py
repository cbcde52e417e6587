"""The halo mass function, with bins soft enough to pass a gradient."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import as_box, as_number, as_parameter
from torchfof._ops.derivatives import carries_derivative, holds, refusal, refusing, routes
from torchfof._statistics.one_box import require_one_box
from torchfof._statistics.spectra import Edges, as_edges

TINY = 1e-150


@dataclass(frozen=True, eq=False)
class MassFunction:
    """What `mass_function` returns: an entry per bin, empty ones too."""

    mass: Tensor
    """[B], the geometric middle of each bin."""
    count: Tensor
    """[B], the weighted number of haloes in it; no histogram unless `softness` was 0."""
    density: Tensor | None
    """[B], dn / dlog10 M, in (h/Mpc)^3 for a box in Mpc/h; None without a periodic box."""


def mass_function(catalog: HaloCatalog, edges: Edges, *, softness: float = 0.05) -> MassFunction:
    """Counts haloes, with their `weight`, between masses `edges`, as a `MassFunction`.

    The bins are soft by default, so that masses pass a derivative: each edge is a sigmoid in
    log10 M whose scale is `softness`. The counts then differ from a histogram's. They are not
    whole, and a bin next to the catalog's least mass loses haloes that nothing below makes up for.

    With `softness=0` a bin is exactly `low <= M < high`. Only `weight` then passes a derivative,
    which is all that the rows of `sample_halos` need. For soft haloes that would leave out their
    growth, so the derivative raises.

    Args:
        edges: [B + 1], ascending, in the unit of `catalog.mass`, which is usually Msun/h.

    Raises:
        ValueError: the edges do not ascend, or the catalog holds several clouds.
    """
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(
            f"mass_function takes a HaloCatalog, not {type(catalog).__name__}; pass a finder's "
            "result, with dataclasses.replace(catalog, mass=...) for other masses"
        )
    require_one_box(catalog)
    limits, mass = as_edges(edges, "edges", catalog.mass.device), catalog.mass.double()[:, None]
    if len(mass) and holds(limits < 30) and holds(mass > 1e6):
        warnings.warn(
            "the edges lie far below every mass; give masses, not their logarithms", stacklevel=2
        )
    bounds = limits.log10()
    if not routes(softness) and softness == 0:
        above = (mass >= limits).double()
        if catalog.settings.get("method") == "soft" and carries_derivative(mass):
            error = refusal("differentiate soft haloes' counts in hard bins", "give a softness")
            above = above + refusing(error, torch.zeros_like, mass)
    else:
        scale = as_number(as_parameter(softness, "softness"), mass.dtype, mass.device)
        # A mass or an edge of zero is infinitely far away, where a derivative would be NaN.
        distance = mass.clamp(min=TINY).log10() - limits.clamp(min=TINY**2).log10()
        above = torch.sigmoid(distance / scale)
    count = (0 - catalog.weight.double() @ above).diff().to(catalog.weight.dtype)
    volume = math.prod(as_box(catalog.box_size, catalog.position.shape[1]))
    density = count / (volume * bounds.diff().to(count.dtype)) if volume else None
    return MassFunction(10 ** ((bounds[1:] + bounds[:-1]) / 2), count, density)
