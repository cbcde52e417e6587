"""The halo mass function, with bins soft enough to pass a gradient."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, is_host
from torchfof._data.halo_field import HaloField
from torchfof._data.inputs import as_box, as_number, as_parameter
from torchfof._ops.derivatives import (
    active_transforms,
    all_true,
    carries_derivative,
    raise_on_derivative,
    unsupported,
)
from torchfof._statistics.one_box import require_one_box
from torchfof._statistics.spectra import Edges, as_edges

TINY = 1e-150  # stands in for a mass of zero; its square is still a normal float64


@dataclass(frozen=True, eq=False)
class MassFunction:
    """What `mass_function` returns: an entry per bin, empty ones too."""

    mass: Tensor
    """[B], the geometric middle of each bin, in the unit of the edges."""
    count: Tensor
    """[B], the weighted number of haloes in it; no histogram unless `softness` was 0."""
    density: Tensor | None
    """[B], dn / dlog10 M, in (h/Mpc)^3 for a box in Mpc/h; None without a periodic box."""


def _masses_and_weights(catalog: HaloCatalog, column: str, hosts: bool) -> tuple[Tensor, Tensor]:
    """Returns float64 masses and weights. A row that does not count gets mass 1 and weight 0."""
    if not isinstance(column, str):
        raise TypeError("mass names a column, such as 'm200c'; add your own with with_column")
    if column not in catalog or catalog[column].dim() != 1:
        raise ValueError(
            f"this catalog has no column of masses named {column!r}; measure_halos adds m200b, "
            "mvir, m200c and m500c, and with_column your own"
        )
    mass = catalog[column].double()
    counted = ~mass.isnan() & is_host(catalog) if hosts else ~mass.isnan()
    return torch.where(counted, mass, 1), torch.where(counted, catalog.weight.double(), 0)


def _warn_if_frozen(catalog: HaloCatalog, column: str) -> None:
    """Warns if a count is differentiated although the finder holds the members fixed."""
    has_estimator = catalog.settings.get("method") == "reinforce" or "slope" in catalog.settings
    if has_estimator or column in catalog._user_columns or carries_derivative(catalog.weight):
        return
    if carries_derivative(catalog.position):
        warnings.warn(
            "this finder holds each halo's members fixed, so the derivative of a count misses the "
            "particles that join and leave, and is often zero; use halo_field, "
            "find_halos_soft or sample_halos, or count halos.detach() if you need no derivative",
            stacklevel=4,
        )


def _shares_above(masses: Tensor, limits: Tensor, softness: Tensor) -> Tensor:
    """[E, H]: how far each mass counts as lying above each edge."""
    # A mass or an edge of zero is infinitely far away, where a derivative would be NaN.
    distance = masses.clamp(min=TINY).log10() - limits[:, None].clamp(min=TINY**2).log10()
    return torch.sigmoid(distance / softness)


def _catalog_counts(
    catalog: HaloCatalog, limits: Tensor, softness: Tensor | None, column: str, hosts: bool
) -> Tensor:
    require_one_box(catalog)
    masses, weight = _masses_and_weights(catalog, column, hosts)
    _warn_if_frozen(catalog, column)
    if len(masses) and all_true(limits < 30) and all_true((masses > 1e6) | (weight == 0)):
        warnings.warn(
            "the edges lie far below every mass; give masses, not their logarithms", stacklevel=3
        )
    if softness is not None:
        above = _shares_above(masses, limits, softness)
    else:
        above = (masses >= limits[:, None]).double()
        if catalog.settings.get("method") == "soft" and carries_derivative(masses):
            error = unsupported("differentiate soft haloes' counts in hard bins", "give a softness")
            above = above + raise_on_derivative(error, torch.zeros_like, masses)
    return (0 - above @ weight).diff().to(catalog.weight.dtype)


def _field_counts(field: HaloField, limits: Tensor, softness: Tensor | None, column: str) -> Tensor:
    if column not in ("mass", field.definition):
        raise ValueError(f"this halo field knows only {field.definition}; drop `mass`")
    if softness is None:
        return field.number(limits).sum(1)
    return field.expect(lambda masses: -_shares_above(masses, limits, softness).diff(dim=0)).sum(1)


def mass_function(
    catalog: HaloCatalog | HaloField,
    edges: Edges,
    *,
    softness: float = 0.05,
    mass: str = "mass",
    hosts: bool = False,
) -> MassFunction:
    """Counts haloes, with their `weight`, between masses `edges`, as a `MassFunction`.

    The bins are soft by default, so that masses pass a derivative: each edge is a sigmoid in
    log10 M whose scale is `softness`. The counts then differ from a histogram's. They are not
    whole, and a bin next to the catalog's lowest mass loses haloes that nothing below makes up for.

    With `softness=0` a bin is exactly `low <= M < high`. Only `weight` then passes a derivative,
    which is all that the rows of `sample_halos` need. For soft haloes that would leave out their
    growth, so the derivative raises.

    Args:
        catalog: or a `HaloField`, whose counts differentiate with any softness.
        edges: [B + 1], ascending, in the unit of the masses, which is usually Msun/h.
        mass: the column to count by, such as "m200c". Rows in which it is NaN do not count.
        hosts: True leaves out the satellites.

    Raises:
        ValueError: the edges do not ascend, or the catalog holds several clouds.

    Warns:
        UserWarning: the haloes carry derivatives, but their finder holds the members fixed.
    """
    if not isinstance(catalog, HaloCatalog | HaloField):
        raise TypeError(
            f"mass_function takes a HaloCatalog or a HaloField, not {type(catalog).__name__}; pass "
            "a finder's result, and add masses of your own to it with with_column"
        )
    limits = as_edges(edges, "edges", catalog.position.device)
    scale = None
    if active_transforms(softness) or softness != 0:
        scale = as_number(as_parameter(softness, "softness"), limits.dtype, limits.device)
    if isinstance(catalog, HaloField):
        count = _field_counts(catalog, limits, scale, mass)
    else:
        count = _catalog_counts(catalog, limits, scale, mass, hosts)
    log_edges = limits.log10()
    volume = math.prod(as_box(catalog.box_size, catalog.position.shape[1]))
    density = count / (volume * log_edges.diff().to(count.dtype)) if volume else None
    return MassFunction(10 ** ((log_edges[1:] + log_edges[:-1]) / 2), count, density)
