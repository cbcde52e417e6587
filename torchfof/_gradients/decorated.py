"""Decorated frozen assignment (jFoF 3.1.1)."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._ops.derivatives import all_true, detached, refuse_batch


def _fitted_slope(log_proxy: Tensor, log_mass: Tensor, weight: Tensor) -> float:
    for column in (log_proxy, log_mass, weight):
        refuse_batch(column, "catalogs to which `slope` is fitted")
    offset = log_proxy - (weight * log_proxy).sum() / weight.sum()
    spread = (weight * offset.square()).sum()
    if not spread > 1e-12 * weight.sum():
        raise ValueError("a slope needs two or more haloes that differ in decoration; give `slope`")
    return float((weight * offset * log_mass).sum() / spread)


def decorate_masses(
    catalog: HaloCatalog,
    *,
    decoration: Tensor | Callable[[HaloCatalog], Tensor] | None = None,
    slope: float | None = None,
) -> HaloCatalog:
    """The same catalog, with masses whose gradient follows a proxy: d ln M = slope * d ln proxy.

    This gradient is a surrogate. It says that a halo whose particles draw together gains mass.

    Args:
        decoration: the proxy, [H] and not negative, or a function from the catalog to it. By
            default the spread per particle, `rms_radius / size`. Where it is 0, a mass stays fixed.
        slope: by default the least-squares slope of ln M on ln proxy over this catalog, which
            `settings["slope"]` then holds.

    Raises:
        ValueError: the proxy is negative or not finite, or too few haloes differ in it to fit.
    """
    proxy = decoration(catalog) if callable(decoration) else decoration
    proxy = catalog.rms_radius / catalog.size if proxy is None else proxy
    if proxy.shape != catalog.mass.shape or not all_true((proxy >= 0) & proxy.isfinite()):
        raise ValueError(f"decoration must be {len(catalog)} finite numbers, none of them negative")
    log_proxy = torch.where(proxy > 0, proxy, 1).log()
    if slope is None and len(catalog):
        columns = log_proxy, catalog.mass.log(), catalog.weight * (proxy > 0)
        slope = _fitted_slope(*(column.detach().double() for column in columns))
    refuse_batch(slope, "slope")
    if not math.isfinite(slope := float(detached(slope) or 0)):
        raise ValueError(f"slope must be finite, not {slope}")
    factor = (slope * (log_proxy - log_proxy.detach())).exp().to(catalog.mass.dtype)
    settings = {**catalog.settings, "slope": slope}
    return dataclasses.replace(catalog, mass=catalog.mass * factor, settings=settings)
