"""The main branches that readers will find in the lists of `torchfof trees`.

ytree and consistent-trees both take the progenitor with the largest Mvir for the main one.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._finders.votes import highest_scoring
from torchfof._io.catalogs.virial import rockstar_definition

# A progenitor with less than this share of the largest one's mass may not be the main one.
MIN_MAIN_MASS_RATIO = 2 / 3
# Smaller haloes come and go near the finders' limit, so their steps are not reported.
RESOLVED_MEMBERS = 200


def _listed_mvir(catalog: HaloCatalog) -> Tensor:
    if catalog.mvir is None or rockstar_definition(catalog):
        return catalog.mass
    return torch.where(catalog.mvir.isnan(), catalog.mass, catalog.mvir)


def _heaviest_progenitors(mass: Tensor, descendants: Tensor, count: int) -> Tensor:
    rows = (descendants >= 0).nonzero()[:, 0]
    return highest_scoring(descendants[rows], rows, mass[rows], count)


def with_main_progenitors_heaviest(
    catalog: HaloCatalog, descendants: Tensor
) -> tuple[HaloCatalog, int]:
    """Unsets each `mvir` that would mislead a reader, and counts them.

    The sphere around a small halo may take in the neighbor that it is about to merge with, and that
    around a large one may be nearly empty. A list has the members' mass where `mvir` is not set.
    """
    rows = (descendants >= 0).nonzero()[:, 0]
    if catalog.mvir is None or rockstar_definition(catalog) or not len(rows):
        return catalog, 0
    mass, mvir = catalog.mass, _listed_mvir(catalog)
    main = _heaviest_progenitors(mass, descendants, int(descendants.max()) + 1)[descendants[rows]]
    minor = mass[rows] < MIN_MAIN_MASS_RATIO * mass[main]
    rows, main = rows[minor], main[minor]
    misleading = torch.zeros_like(mass, dtype=torch.bool)
    misleading[main[torch.minimum(mass, mvir)[rows] >= mvir[main]]] = True
    misleading[rows] = mvir[rows] >= torch.where(misleading, mass, mvir)[main]
    unset = catalog.mvir.masked_fill(misleading, math.nan)
    return dataclasses.replace(catalog, mvir=unset), int(misleading.sum())


@dataclass
class WorstStep:
    """The largest ratio of a resolved halo's members to its descendant's or main progenitor's."""

    ratio: float = 0.0
    description: str = ""
    without_progenitor: int = 0
    without_descendant: int = 0

    def add(self, early: HaloCatalog, late: HaloCatalog, descendants: Tensor) -> None:
        progenitors = _heaviest_progenitors(_listed_mvir(early), descendants, len(late))
        self.without_descendant += self._follow(early, late, descendants, "descendant")
        self.without_progenitor += self._follow(late, early, progenitors, "main progenitor")

    def _follow(self, halos: HaloCatalog, others: HaloCatalog, links: Tensor, role: str) -> int:
        """Records the worst ratio along `links`, and counts the resolved haloes that have none."""
        resolved = halos.size > RESOLVED_MEMBERS
        rows = (resolved & (links >= 0)).nonzero()[:, 0]
        ratios = halos.size[rows] / others.size[links[rows]]
        if len(rows) and ratios.max() > self.ratio:
            row, self.ratio = int(rows[ratios.argmax()]), ratios.max().item()
            self.description = (
                f"halo {row} at a = {halos.scale_factor:g} has {halos.size[row]} members, and its "
                f"{role} has {others.size[links[row]]}"
            )
        return int(resolved.sum()) - len(rows)

    def lines(self) -> list[str]:
        resolved, lines = f"haloes above {RESOLVED_MEMBERS} members", []
        if self.description:
            lines.append(
                f"The worst step of {resolved} is a factor of {self.ratio:.1f}: {self.description}"
            )
        if self.without_progenitor or self.without_descendant:
            lines.append(
                f"Of the {resolved}, {self.without_progenitor} appear without a progenitor, and "
                f"{self.without_descendant} end without a descendant"
            )
        return lines
