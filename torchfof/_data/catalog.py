"""The result of every finder."""

import dataclasses
import operator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfof._data.cosmology import Cosmology
from torchfof._data.snapshot import Snapshot, Units, moved
from torchfof._ops.lists import Lists, pick

Setting = str | int | float | bool


@dataclass(frozen=True, eq=False, kw_only=True)
class HaloCatalog:
    """A row per halo, the largest first and ties by smallest member index.

    Attributes:
        position: [H, D], the center of mass, inside the box on periodic axes.
        velocity: [H, D], that of the center of mass; None without velocities.
        mass: [H]. Without masses, a particle weighs 1.
        size: int64 [H], the number of members.
        rms_radius: [H], the mass-weighted RMS distance of members from the center of mass.
        velocity_dispersion: [H], likewise for velocities, summed over all D axes.
        weight: [H], what a row counts for in a sum over haloes.
        radius: [H], of the overdensity sphere; from `find_halos_so` only.
        parent: int64 [H], the row of the halo around a subhalo; from `find_subhalos` only.
        sample: int64 [H], the draw that a row belongs to; from `sample_halos` only.
        labels: int64 [N], each input particle's row, or -1.
        member_index: int64, the input rows of all members, halo by halo and ascending in each.
        member_offset: int64 [H + 1], where each halo begins in `member_index`.
        member_ids: the particle IDs of `member_index`, if the snapshot is known.
        settings: the method and its arguments.
    """

    position: Tensor
    velocity: Tensor | None
    mass: Tensor
    size: Tensor
    rms_radius: Tensor
    velocity_dispersion: Tensor | None
    weight: Tensor
    radius: Tensor | None = None
    parent: Tensor | None = None
    sample: Tensor | None = None
    labels: Tensor | None = None
    member_index: Tensor | None = None
    member_offset: Tensor | None = None
    member_ids: Tensor | None = None
    box_size: float | tuple[float | None, ...] | None = None
    scale_factor: float | None = None
    cosmology: Cosmology | None = None
    units: Units | None = None
    settings: dict[str, Setting] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.size.shape[0]

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.settings.items())
        return f"HaloCatalog({len(self)} haloes on {self.size.device}{settings})"

    def _lists(self, particle_count: int | None = None) -> Lists:
        if self.labels is None or self.member_index is None or self.member_offset is None:
            raise ValueError(
                "this catalog has no member lists; use one from a finder, or load them"
            )
        if particle_count not in (None, len(self.labels)):
            raise ValueError(
                f"the catalog was found among {len(self.labels)} particles, not {particle_count}; "
                "pass those that it was found in"
            )
        return Lists(self.member_index, self.member_offset)

    def members(self, halo: int) -> Tensor:
        """The input rows of one halo's particles, ascending."""
        lists, row = self._lists(), operator.index(halo)
        if not -len(self) <= row < len(self):
            raise IndexError(f"there is no halo {row} in a catalog of {len(self)}")
        begin, end = lists.offsets[row % len(self) :][:2].tolist()
        return lists.members[begin:end]

    def to(self, device: torch.device | str) -> "HaloCatalog":
        return moved(self, device)


def described_by(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """Adds the time, cosmology, units and file of a snapshot, or of any part of it."""
    settings = dict(catalog.settings)
    if (origin := snapshot._origin) is not None:
        settings["snapshot"] = origin.path
        for name in ("types", "type_counts"):
            settings[name] = " ".join(map(str, getattr(origin, name)))
    known = {name: getattr(snapshot, name) for name in ("scale_factor", "cosmology", "units")}
    if snapshot.units and len(catalog) and (catalog.mass == catalog.size).all():
        known["units"] = dataclasses.replace(snapshot.units, mass="particles")  # it had no masses
    return dataclasses.replace(catalog, settings=settings, **known)


def with_snapshot(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """Adds all that the snapshot in which the haloes were found knows, its IDs too."""
    ids = None
    if catalog.member_index is not None:
        members = catalog._lists(len(snapshot)).members
        if snapshot.ids is not None:
            ids = pick(snapshot.ids, members.to(snapshot.ids.device)).to(members.device)
    return dataclasses.replace(described_by(catalog, snapshot), member_ids=ids)
