"""Runs an ordinary finder on whole groups, and measures its haloes amid the matter around them.

A group belongs to the cell of its first linked member. The cell is settled in the first region that
is shown to hold all that its groups depend on, so each halo is found once, as one process finds it.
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
from torchfof._domains.regions import Region, settle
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


class Search:
    """A finder that treats each friends-of-friends group on its own, and what it says of itself.

    Attributes:
        blank: its catalog of `nothing`, the snapshot without particles.
        plain: whether it is friends-of-friends and no more, for which slabs will do.
    """

    def __init__(
        self,
        finder: Finder,
        find: Callable[[Snapshot], HaloCatalog],
        nothing: Snapshot,
        properties: bool,
        device: torch.device,
    ) -> None:
        self.find, self.properties, self.device, self.blank = (
            find,
            properties,
            device,
            find(nothing),
        )
        settings = self.blank.settings
        self.least = int(settings["min_members"])
        self.length = float(settings["linking_length"])
        self.attaches = nothing.primary is not None and finder.attaches
        self.plain = finder.needs == Needs.LINKS and not properties and not self.attaches


def _attachment_reach(store: Store, device: torch.device) -> Tensor:
    """Per cell, the longest way from an attached particle to its nearest that has an end there."""
    reach = torch.zeros(store.grid.size, dtype=torch.float64)

    def step(region: Region) -> None:
        positions, primary = region.snapshot.positions, cast(Tensor, region.snapshot.primary)
        box = as_box(region.snapshot.box_size, positions.shape[1])
        linked = primary.nonzero()[:, 0]
        others = nearest = (~primary & gather(region.block, region.cell)).nonzero()[:, 0]
        way = torch.full((len(others),), math.inf, dtype=torch.float64)
        if len(linked):
            ends = (gather(positions, rows).to(device) for rows in (linked, others))
            nearest = gather(linked, native._nearest(*ends, box).cpu())
            apart = gather(positions, others).double() - gather(positions, nearest)
            way = torch.linalg.vector_norm(minimum_image(apart, box), dim=1)
        region.put_off(gather(region.cell, region.exposed(others, way)))
        way = torch.where(gather(region.block, gather(region.cell, others)), way, 0)
        for rows in (others, nearest):
            reach.scatter_reduce_(0, gather(region.cell, rows).long(), way, "amax")

    settle(store, "Attaching", step)
    return store.team.reduce(reach, "MAX")


class RegionFinder:
    """Gives each region's haloes the results that they have in the whole snapshot.

    Attributes:
        blank: the catalog without its rows.
    """

    def __init__(self, store: Store, search: Search) -> None:
        self.store, self.search, nothing = store, search, store.nothing
        self.blank = search.find(nothing)  # which also checks the totals of the whole box
        if search.properties:
            self.blank = measure_halos(self.blank, nothing)

    def run(self, keep: Callable[[HaloCatalog], None]) -> None:
        """Hands on catalogs whose `member_index` counts through the file; they have no labels."""
        reach = torch.full((self.store.grid.size,), self.search.length, dtype=torch.float64)
        if self.search.attaches:
            reach = reach.maximum(_attachment_reach(self.store, self.search.device))

        def step(region: Region) -> None:
            members, homes = self._whole_groups(region, reach)
            if not len(members):
                return
            catalog = self.search.find(self._alone(region.snapshot, members)).cpu()
            if not len(catalog):
                return
            lists = catalog._member_lists()
            homes = gather(homes, lists.first_members())
            lists = RaggedLists(gather(members, lists.members), lists.offsets)
            catalog = catalog._with({"member_index": lists.members, "labels": None})
            if self.search.properties:
                catalog = self._measured(catalog, region, lists)
                region.put_off(homes[region.lacks(catalog["center"], _reach_of(catalog, region))])
                catalog = catalog[gather(region.block, homes)]
            index = gather(region.index, cast(Tensor, catalog.member_index))
            keep(dataclasses.replace(catalog, member_index=index))

        settle(self.store, "Finding haloes", step)

    def _whole_groups(self, region: Region, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The members of the block's large groups, ascending, and the cell of each one's group."""
        positions = region.snapshot.positions.to(self.search.device)
        box = as_box(region.snapshot.box_size, positions.shape[1])
        if self.search.attaches:
            primary = cast(Tensor, region.snapshot.primary).to(positions.device)
            first = attached_groups(positions, box, primary, self.search.length).cpu()
        else:
            first = native.fof(positions, self.search.length, box, "auto").cpu()
        home = gather(region.cell, first.clamp(min=0))
        rows = (gather(region.block, home) & (first >= 0)).nonzero()[:, 0]
        region.put_off(gather(home, region.exposed(rows, gather(reach, gather(region.cell, rows)))))
        first, home = gather(first, rows), gather(home, rows)
        large = gather(first.bincount() >= self.search.least, first)
        kept = (large & gather(region.block, home)).nonzero()[:, 0]
        return gather(rows, kept), gather(home, kept)

    def _alone(self, region: Snapshot, members: Tensor) -> Snapshot:
        given = {name: getattr(region, name) for name in (*FIELDS, "primary")}
        part = region._with({n: gather(x, members) for n, x in given.items() if x is not None})
        return part.to(self.search.device)

    def _measured(self, catalog: HaloCatalog, region: Region, lists: RaggedLists) -> HaloCatalog:
        labeled = dataclasses.replace(catalog, labels=lists.labels(len(region.snapshot)))
        measured = measure_halos(labeled, region.snapshot.to(self.search.device))
        return catalog._with(
            {name: measured[name].cpu() for name in PROPERTIES if name in measured}
        )


def _reach_of(catalog: HaloCatalog, region: Region) -> Tensor:
    """How far from its center a particle could change each row's overdensity masses.

    A sphere that was found ends at its radius. One that was not was sought as far as any may reach.
    """
    plain = not beyond_lcdm(cast(Cosmology, catalog.cosmology))
    radii = []
    for name in (name for name in DEFINITIONS if plain or name != "mvir"):
        farthest = cosmic_threshold(region.snapshot, name).radius(
            MAX_MASS_RATIO * catalog.mass.double()
        )
        radius = catalog[f"r{name[1:]}"]
        radii.append(torch.where(radius.isnan(), 1.01 * farthest, radius))
    reach = torch.stack(radii).amax(0)
    return reach if catalog.host is None else torch.where(catalog.host < 0, reach, 0)
