"""Which of ROCKSTAR's haloes are subhaloes, and of which host."""

import dataclasses
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._ops.lookup import lookup
from torchfof._ops.soft import points_within

Array = NDArray[Any]
MAX_CELLS = 2**20  # on an axis, so that float64 resolves a position within its cell
SPHERES_AT_ONCE = 2**20


def find_parents(position: Array, radius: Array, vmax: Array, box: float) -> Array:
    """Returns the row of each halo's parent, or -1, by the rule of ROCKSTAR's find_parents.

    Of the haloes of larger radius that contain a halo's center, its parent has the lowest `vmax`.
    `radius` is in the unit of `position` and `box`. A `box` of 0 is open.
    """
    count = len(position)
    position, radius = position.astype(float), np.nan_to_num(radius.astype(float), posinf=0)
    if not box:  # An open box is given a period that no sphere can reach across.
        box = 2 * float(np.abs(position).max(initial=1)) + 3 * float(radius.max(initial=0))
    reach = np.minimum(radius, box / 2.01)
    vmax_order = np.argsort(np.nan_to_num(vmax), kind="stable")
    rank, lowest = vmax_order.argsort(), np.full(count, count)
    points, spheres = torch.from_numpy(position), np.flatnonzero(reach > 0)
    for start in range(0, len(spheres), SPHERES_AT_ONCE):
        batch = spheres[start : start + SPHERES_AT_ONCE]
        cell_size = np.clip(max(4 * np.median(reach[batch]), box / MAX_CELLS), 1e-99, 1e99)
        radii = torch.from_numpy(np.nextafter(reach[batch], 0))  # the surface is outside
        inside = points_within(points, points[batch], radii, (box,) * 3, cell_size)
        sphere, halo = batch[inside.segment_ids().numpy()], inside.members.numpy()
        is_smaller = radius[halo] < radius[sphere]
        np.minimum.at(lowest, halo[is_smaller], rank[sphere[is_smaller]])
    parents: Array = np.append(vmax_order, -1)[lowest]
    return parents


def parents_by_id(path: Path, ids: Array, parent_ids: Array) -> Array:
    """Converts parents' IDs to rows. A halo whose parent is not listed gets its own row."""
    both = np.concatenate([ids, parent_ids])
    if not ((np.abs(both) < 2**53) & (both == both.round())).all():
        raise ValueError(f"{path} is damaged: an ID or PID is not a whole number; copy it again")
    sought, rows = torch.from_numpy(both.astype(np.int64)), np.arange(len(ids))
    first, parents = np.split(lookup(sought, sought[: len(ids)]).numpy(), 2)
    if len(repeated := ids[first != rows]):
        raise ValueError(
            f"{path} has the ID {repeated[0]:.0f} twice, so a PID names no one halo; give the list "
            "of one output"
        )
    return np.where(parent_ids < 0, -1, np.where(parents < 0, rows, parents))


def top_hosts(path: Path, parents: Array) -> Array:
    """Returns `host`: the top of each chain of parents, or the halo's own row if that is cut."""
    rows = np.arange(len(parents))
    top = np.where(parents < 0, rows, parents)
    for _ in range(len(rows).bit_length()):
        if np.array_equal(higher := top[top], top):
            break
        top = higher
    if (circular := (parents[top] >= 0) & (parents[top] != top)).any():
        raise ValueError(
            f"{path} is damaged: the PIDs above halo {circular.argmax()} form a circle; run "
            "find_parents on it again"
        )
    return np.where(parents < 0, -1, np.where(parents[top] < 0, top, rows))


def with_rockstar_hosts(catalog: HaloCatalog) -> HaloCatalog:
    """Adds `host` to ROCKSTAR's haloes if they lack it, as those do that release 0.2 saved."""
    if catalog.settings.get("method") != "rockstar" or "host" in catalog or "radius" not in catalog:
        return catalog
    position, radius = catalog.position.numpy(), catalog["radius"].numpy()
    vmax = radius if catalog.vmax is None else catalog.vmax.numpy()
    parents = find_parents(position, radius, vmax, cast(float, catalog.box_size))
    hosts = top_hosts(Path(str(catalog.settings.get("catalog"))), parents)
    return dataclasses.replace(catalog, host=torch.from_numpy(hosts))
