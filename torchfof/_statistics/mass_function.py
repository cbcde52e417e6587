"""The halo mass function, with bins soft enough to pass a gradient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import as_box, as_positive
from torchfof._statistics.spectra import Edges, as_edges


@dataclass(frozen=True, eq=False)
class MassFunction:
    mass: Tensor
    """The geometric middle of each bin."""
    count: Tensor
    """The weighted number of haloes in it."""
    density: Tensor | None
    """dn / dlog10 M; None without a periodic box."""


def mass_function(catalog: HaloCatalog, edges: Edges, *, softness: float = 0.05) -> MassFunction:
    """Counts haloes, with their `weight`, between masses `edges`.

    Each edge is a sigmoid in log10 M whose scale is `softness`. With 0 the bins are hard, and only
    `weight` passes a gradient, which is all that the rows of `sample_halos` need.
    """
    bounds = as_edges(edges, "edges", catalog.mass.device).log10()
    above = catalog.mass.double().log10()[:, None] - bounds
    if softness == 0:
        above = (above >= 0).double()
    else:
        above = torch.sigmoid(above / as_positive(softness, "softness"))
    count = -(catalog.weight.double() @ above).diff().to(catalog.weight.dtype)
    volume = math.prod(as_box(catalog.box_size, catalog.position.shape[1]))
    density = count / (volume * bounds.diff().to(count.dtype)) if volume else None
    return MassFunction(10 ** ((bounds[1:] + bounds[:-1]) / 2), count, density)
