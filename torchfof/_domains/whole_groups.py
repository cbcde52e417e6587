"""Runs an ordinary finder on whole friends-of-friends groups, region by region.

1. File the particles by the cells of a grid, and total the mass of the whole box (`stores`).
2. If particles are attached, find for each cell how far an attachment reaches.
3. Fetch a block of cells with a margin of ghost cells (`regions`), and link it. A group belongs to
   the cell of its first linked member.
4. Defer the cells whose groups may continue beyond the margin. Run the finder on the other groups.
5. Measure their properties amid all the region's particles, and defer the cells whose spheres may
   reach beyond the margin.
6. Repeat from step 3 for the deferred cells, with a wider margin.
7. Merge the regions' catalogs into one file (`merging`).

Each cell is finished in exactly one region, so each halo is found once, as one process finds it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torchfof._data.catalog import PROPERTIES, HaloCatalog
from torchfof._data.cosmology import Cosmology, beyond_lcdm
from torchfof._data.definitions import DEFINITIONS
from torchfof._data.inputs import as_box
from torchfof._data.snapshot import Snapshot
from torchfof._domains.budget import Budget
from torchfof._domains.merging import Merger
from torchfof._domains.regions import Region, for_each_region
from torchfof._domains.stores import Store
from torchfof._finders.friends import attached_groups
from torchfof._finders.registry import Finder, Needs
from torchfof._finders.spheres import cosmic_threshold
from torchfof._io.snapshots.reader import FIELDS
from torchfof._ops.geometry import minimum_image
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists, gather
from torchfof._properties.edges import MAX_MASS_RATIO
from torchfof._properties.measure import measure_halos


class HaloSearch:
    """A finder with its arguments, and what ranks or `--memory` need to know of it.

    Attributes:
        empty_catalog: its catalog of the empty snapshot, which has all the columns and settings.
        fits_slabs: whether it is plain friends-of-friends, which needs no regions.
    """

    def __init__(
        self,
        finder: Finder,
        find: Callable[[Snapshot], HaloCatalog],
        empty_snapshot: Snapshot,
        properties: bool,
        device: torch.device,
    ) -> None:
        self.find, self.properties, self.device = find, properties, device
        self.empty_catalog = find(empty_snapshot)
        settings = self.empty_catalog.settings
        self.min_members = int(settings["min_members"])
        self.length = float(settings["linking_length"])
        self.attaches = empty_snapshot.primary is not None and finder.attaches
        self.fits_slabs = finder.needs == Needs.LINKS and not properties and not self.attaches


def _attachment_reach(store: Store, device: torch.device) -> Tensor:
    """For each cell, the longest distance of an attachment that starts or ends in that cell."""
    reach = torch.zeros(store.grid.size, dtype=torch.float64)

    def step(region: Region) -> None:
        positions, primary = region.snapshot.positions, cast(Tensor, region.snapshot.primary)
        box = as_box(region.snapshot.box_size, positions.shape[1])
        linked = primary.nonzero()[:, 0]
        attached = nearest = (~primary & gather(region.block, region.cell)).nonzero()[:, 0]
        distance = torch.full((len(attached),), math.inf, dtype=torch.float64)
        if len(linked):
            ends = (gather(positions, index).to(device) for index in (linked, attached))
            nearest = gather(linked, native._nearest(*ends, box).cpu())
            separation = gather(positions, attached).double() - gather(positions, nearest)
            distance = torch.linalg.vector_norm(minimum_image(separation, box), dim=1)
        region.defer(gather(region.cell, region.near_missing(attached, distance)))
        distance = torch.where(gather(region.block, gather(region.cell, attached)), distance, 0)
        for index in (attached, nearest):
            reach.scatter_reduce_(0, gather(region.cell, index).long(), distance, "amax")

    for_each_region(store, "Attaching", step)
    return store.comm.all_reduce(reach, "MAX")


def _whole_groups(search: HaloSearch, region: Region, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the members of the block's complete groups, and the cell of each's group."""
    positions = region.snapshot.positions.to(search.device)
    box = as_box(region.snapshot.box_size, positions.shape[1])
    if search.attaches:
        primary = cast(Tensor, region.snapshot.primary).to(positions.device)
        root = attached_groups(positions, box, primary, search.length).cpu()
    else:
        root = native.fof(positions, search.length, box, "auto").cpu()
    home_cell = gather(region.cell, root.clamp(min=0))
    index = (gather(region.block, home_cell) & (root >= 0)).nonzero()[:, 0]
    doubtful = region.near_missing(index, gather(reach, gather(region.cell, index)))
    region.defer(gather(home_cell, doubtful))
    root, home_cell = gather(root, index), gather(home_cell, index)
    large = gather(root.bincount() >= search.min_members, root)
    kept = (large & gather(region.block, home_cell)).nonzero()[:, 0]
    return gather(index, kept), gather(home_cell, kept)


def _select(region: Snapshot, members: Tensor) -> Snapshot:
    given = {name: getattr(region, name) for name in (*FIELDS, "primary")}
    return region._with({n: gather(x, members) for n, x in given.items() if x is not None})


def _with_properties(catalog: HaloCatalog, region: Snapshot, lists: RaggedLists) -> HaloCatalog:
    measured = measure_halos(dataclasses.replace(catalog, labels=lists.labels(len(region))), region)
    return catalog._with({n: measured[n].cpu() for n in PROPERTIES if n in measured})


def _overdensity_reach(catalog: HaloCatalog, region: Region) -> Tensor:
    """Returns how far from each halo's center a particle could change its overdensity masses.

    That is a sphere's radius if it was found, and otherwise as far as the search for it went.
    """
    is_lcdm = not beyond_lcdm(cast(Cosmology, catalog.cosmology))
    radii = []
    for name in (name for name in DEFINITIONS if is_lcdm or name != "mvir"):
        threshold = cosmic_threshold(region.snapshot, name)
        farthest = threshold.radius(MAX_MASS_RATIO * catalog.mass.double())
        radius = catalog[f"r{name[1:]}"]
        radii.append(torch.where(radius.isnan(), 1.01 * farthest, radius))
    reach = torch.stack(radii).amax(0)
    return reach if catalog.host is None else torch.where(catalog.host < 0, reach, 0)


def find_in_regions(store: Store, search: HaloSearch, budget: Budget | None) -> Merger:
    """Returns the regions' catalogs, whose `member_index` counts through the whole file."""
    empty_catalog = search.find(store.empty_snapshot)  # which also checks the box's totals
    if search.properties:
        empty_catalog = measure_halos(empty_catalog, store.empty_snapshot)
    merger = Merger(store.comm, empty_catalog, store.count, budget)
    reach = torch.full((store.grid.size,), search.length, dtype=torch.float64)
    if search.attaches:
        reach = reach.maximum(_attachment_reach(store, search.device))

    def step(region: Region) -> None:
        members, home_cells = _whole_groups(search, region, reach)
        if not len(members):
            return
        catalog = search.find(_select(region.snapshot, members).to(search.device)).cpu()
        if not len(catalog):
            return
        lists = catalog._member_lists()
        home_cells = gather(home_cells, lists.first_members())
        lists = RaggedLists(gather(members, lists.members), lists.offsets)
        catalog = catalog._with({"member_index": lists.members, "labels": None})
        if search.properties:
            catalog = _with_properties(catalog, region.snapshot.to(search.device), lists)
            radii = _overdensity_reach(catalog, region)
            region.defer(home_cells[region.may_miss(catalog["center"], radii)])
            catalog = catalog[gather(region.block, home_cells)]
        index = gather(region.index, cast(Tensor, catalog.member_index))
        merger.add(dataclasses.replace(catalog, member_index=index))

    for_each_region(store, "Finding haloes", step)
    return merger
