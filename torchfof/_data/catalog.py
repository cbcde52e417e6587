"""The halo catalog, which every finder returns."""

import dataclasses
import operator
import re
from dataclasses import dataclass, field
from typing import Annotated, Any, NoReturn, overload

import numpy as np
import torch
from torch import Tensor

from torchfof._data.columns import (
    AS_GIVEN,
    COUNTED,
    USER_PREFIX,
    Column,
    FlatColumn,
    Property,
    astropy_table,
    flat_names,
)
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import Array, as_box, as_tensor
from torchfof._data.record import Record
from torchfof._data.rows import Rows, as_rows, renumbered
from torchfof._data.snapshot import Snapshot, Units, spacing_source
from torchfof._ops.derivatives import all_true, detached
from torchfof._ops.geometry import wrap
from torchfof._ops.ragged import RaggedLists, gather, offsets_of
from torchfof._ops.sums import segment_sum

Setting = str | int | float | bool
# The units of measured masses and angular momenta, even if the catalog's `mass` counts particles.
MSUN, J_UNIT = "Msun/h", "Msun Mpc km/(s h^2)"
# The fields that have an entry for each member, with their datasets in a catalog file.
MEMBER_COLUMNS = {
    "member_index": "IDs/Index",
    "member_ids": "IDs/ID",
    "member_rank": "IDs/Rank",
    "member_primary": "IDs/Primary",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class HaloCatalog(Record):
    """A row per halo. A finder puts the largest first, and ties by smallest member index.

    `halos["mass"]` is a column. `halos[rows]`, with a mask, a slice or row numbers, is a catalog of
    those rows in that order, with their labels, members and gradients. A row that is taken twice
    has its members twice, and `labels` names the first of the two.

    Attributes:
        position: [H, D], the center of mass, inside the box on periodic axes.
        velocity: [H, D], that of the center of mass; None without velocities.
        mass: [H]. Without masses, a particle weighs 1.
        size: int64 [H], the number of members.
        rms_radius: [H], the mass-weighted RMS distance of members from the center of mass.
        velocity_dispersion: [H], likewise for velocities, summed over all D axes.
        weight: [H], what a row counts for in a sum over haloes.
        radius: [H], of the overdensity sphere; from `find_halos_so` and `find_halos_soft`.
        parent: int64 [H], a subhalo's halo, as a row of the catalog given to `find_subhalos`.
        sample: int64 [H], the draw that a row belongs to; from `sample_halos` only.
        batch: int64 [H], the cloud that a halo lies in, if `find_halos` was given a `batch`.
        host: int64 [H], the row of a satellite's central, or -1; from `find_halos_bound`.
            A satellite whose central a selection dropped has its own row, so it stays a satellite.
        displacement: [H, D], what `redshift_space` has added to `position` and `center`.
        track: int64 [H], the number that a halo keeps for life; from `track_halos`, like the next.
        parent_track, descendant_track: int64 [H], the `track` of the halo that a satellite is
            nested in, and of the halo that a row is part of in the next output; or -1.
        peak_mass, peak_vmax: [H], the largest `mass` and `vmax` so far.
        infall_scale_factor: [H], the first output since which it has been a satellite, or NaN.
        center, m200c, vmax, spin and so on: from `measure_halos`; docs/properties.md defines them.
        labels: int64 [N], each input particle's row, or -1.
        member_index: int64, the input rows of all members, halo by halo and ascending in each.
        member_offset: int64 [H + 1], where each halo begins in `member_index`.
        member_ids: the particle IDs of `member_index`, if the snapshot is known.
        member_rank: int64 like `member_index`, 0 for a halo's most bound member, 1 for the next.
        member_primary: bool like `member_index`, False for attached particles such as gas and
            stars. None if no type was attached.
        settings: the method and its arguments.
    """

    # Selection, tables, files and exports all follow these lines, in this order.
    size: Annotated[Tensor, Column("GroupLen")]
    mass: Annotated[Tensor, Column("GroupMass", "mass")]
    position: Annotated[Tensor, Column("GroupPos", "length", axes="", in_box=True)]
    velocity: Annotated[Tensor | None, Column("GroupVel", "velocity", axes="v")] = None
    rms_radius: Annotated[Tensor, Column("GroupRmsRadius", "length")]
    velocity_dispersion: Annotated[Tensor | None, Column("GroupVelDisp", "velocity")] = None
    weight: Annotated[Tensor, Column("GroupWeight")]
    radius: Annotated[Tensor | None, Column("GroupRadius", "length")] = None
    parent: Annotated[Tensor | None, Column("GroupParent")] = None
    sample: Annotated[Tensor | None, Column("GroupSample")] = None
    batch: Annotated[Tensor | None, Column("GroupBatch", since=2)] = None
    host: Annotated[Tensor | None, Column("GroupHost", own_rows=True, since=2)] = None
    displacement: Annotated[
        Tensor | None, Column("GroupDisplacement", "length", axes="displacement_", since=3)
    ] = None
    track: Annotated[Tensor | None, Column("GroupTrack", since=3)] = None
    parent_track: Annotated[Tensor | None, Column("GroupParentTrack", since=3)] = None
    descendant_track: Annotated[Tensor | None, Column("GroupDescendantTrack", since=3)] = None
    peak_mass: Annotated[Tensor | None, Column("GroupPeakMass", "mass", since=3)] = None
    peak_vmax: Annotated[Tensor | None, Column("GroupPeakVmax", "velocity", since=3)] = None
    infall_scale_factor: Annotated[Tensor | None, Column("GroupInfallScaleFactor", since=3)] = None
    # The table of halo properties. To add one, declare it here and compute it in `_properties`.
    center: Annotated[
        Tensor | None, Property("GroupCenter", "length", axes="center_", in_box=True, since=2)
    ] = None
    m200b: Annotated[Tensor | None, Property("GroupM200b", MSUN, since=2)] = None
    r200b: Annotated[Tensor | None, Property("GroupR200b", "length", since=2)] = None
    mvir: Annotated[Tensor | None, Property("GroupMvir", MSUN, since=2)] = None
    rvir: Annotated[Tensor | None, Property("GroupRvir", "length", since=2)] = None
    m200c: Annotated[Tensor | None, Property("GroupM200c", MSUN, since=2)] = None
    r200c: Annotated[Tensor | None, Property("GroupR200c", "length", since=2)] = None
    m500c: Annotated[Tensor | None, Property("GroupM500c", MSUN, since=2)] = None
    r500c: Annotated[Tensor | None, Property("GroupR500c", "length", since=2)] = None
    vmax: Annotated[Tensor | None, Property("GroupVmax", "velocity", since=2)] = None
    rmax: Annotated[Tensor | None, Property("GroupRmax", "length", since=2)] = None
    half_mass_radius: Annotated[
        Tensor | None, Property("GroupHalfMassRadius", "length", since=2)
    ] = None
    angular_momentum: Annotated[
        Tensor | None, Property("GroupJ", J_UNIT, axes="j", since=2, needs_velocities=True)
    ] = None
    spin: Annotated[Tensor | None, Property("GroupSpin", since=2, needs_velocities=True)] = None
    concentration: Annotated[Tensor | None, Property("GroupConcentration", since=2)] = None
    scale_radius: Annotated[Tensor | None, Property("GroupScaleRadius", "length", since=2)] = None
    b_to_a: Annotated[Tensor | None, Property("GroupBToA", since=2)] = None
    c_to_a: Annotated[Tensor | None, Property("GroupCToA", since=2)] = None
    major_axis: Annotated[Tensor | None, Property("GroupMajorAxis", axes="major_", since=2)] = None

    labels: Tensor | None = None
    member_index: Tensor | None = None
    member_offset: Tensor | None = None
    member_ids: Tensor | None = None
    member_rank: Tensor | None = None
    member_primary: Tensor | None = None
    box_size: float | tuple[float | None, ...] | None = None
    scale_factor: float | None = None
    cosmology: Cosmology | None = None
    units: Units | None = None
    settings: dict[str, Setting] = field(default_factory=dict)
    _counted: bool = False
    """Whether the finder had no masses, so that `mass` counts particles."""
    _user_columns: dict[str, Tensor] = field(default_factory=dict)
    _user_units: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.size.shape[0]

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.settings.items())
        return f"HaloCatalog({len(self)} haloes on {self.size.device}{settings})"

    def _member_lists(self, particle_count: int | None = None) -> RaggedLists:
        if self.labels is None or self.member_index is None or self.member_offset is None:
            raise ValueError(
                "this catalog has no member lists; use one from a finder, or load them"
            )
        if particle_count not in (None, len(self.labels)):
            raise ValueError(
                f"the catalog was found among {len(self.labels)} particles, not {particle_count}; "
                "pass those that it was found in"
            )
        return RaggedLists(self.member_index, self.member_offset)

    def members(self, halo: int) -> Tensor:
        """The input rows of one halo's particles, ascending."""
        lists, row = self._member_lists(), operator.index(halo)
        if not -len(self) <= row < len(self):
            raise IndexError(f"there is no halo {row} in a catalog of {len(self)}")
        begin, end = lists.offsets[row % len(self) :][:2].tolist()
        return lists.members[begin:end]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that this catalog has."""
        built_in = (name for name in COLUMNS if getattr(self, name) is not None)
        return (*built_in, *self._user_columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self.columns

    def _column(self, name: str) -> Column:
        if name in COLUMNS:
            return COLUMNS[name]
        axes = f"{name}_" if self._user_columns[name].dim() == 2 else None
        return Column(USER_PREFIX + name, self._user_units[name], axes=axes, since=3)

    def _values(self) -> dict[str, Any]:
        return vars(self) | self._user_columns

    def _with(self, changes: dict[str, Any]) -> "HaloCatalog":
        user = {name: changes.get(name, values) for name, values in self._user_columns.items()}
        fields = {name: value for name, value in changes.items() if name not in user}
        return dataclasses.replace(self, **fields | {"_user_columns": user})

    def with_column(self, name: str, values: Array, *, unit: str = "") -> "HaloCatalog":
        """A catalog with one more column, which `halos[name]` reads.

        It follows selections, passes gradients, and goes into files and tables. A column that you
        added before under this name is replaced.

        Args:
            name: of letters, digits and underscores, and none of the catalog's own.
            values: [H] or [H, K]: floats, integers or flags. Integers become int64.
            unit: a label for files and tables, such as "Msun/h".

        Raises:
            ValueError: the name is taken or malformed, or there is not one value for each halo.
        """
        if not isinstance(name, str) or not isinstance(unit, str):
            raise TypeError("a column's name and unit are text, as in with_column('age', values)")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise ValueError(
                f"{name!r} cannot name a column; start with a letter, and go on with letters, "
                "digits and underscores"
            )
        column = as_tensor(values, name).to(self.size.device)
        if column.is_complex():
            raise TypeError(f"{name} is complex; add its real and imaginary parts as two columns")
        if column.dim() not in (1, 2) or len(column) != len(self) or 0 in column.shape[1:]:
            raise ValueError(
                f"{name} must have shape [{len(self)}] or [{len(self)}, K], a row for each halo, "
                f"not {list(column.shape)}"
            )
        if column.dtype not in (torch.bool, torch.float64):
            column = column.float() if column.is_floating_point() else column.long()
        result = dataclasses.replace(
            self,
            _user_columns=self._user_columns | {name: column},
            _user_units=self._user_units | {name: unit},
        )
        _check_name(result, name)
        return result

    def __iter__(self) -> NoReturn:
        # Python would otherwise select row after row, with a pass over all particles for each.
        raise TypeError(
            "a catalog is not iterable; loop over range(len(halos)), halos.columns or "
            "halos.to_table()"
        )

    @overload
    def __getitem__(self, key: str) -> Tensor: ...
    @overload
    def __getitem__(self, key: Rows) -> "HaloCatalog": ...
    def __getitem__(self, key: str | Rows) -> "Tensor | HaloCatalog":
        if not isinstance(key, str):
            return self._take(as_rows(key, len(self), self.size.device))
        if key not in self:
            raise KeyError(f"this catalog has no column {key!r}, only {', '.join(self.columns)}")
        column: Tensor = self._values()[key]
        return column

    def _take(self, rows: Tensor) -> "HaloCatalog":
        check_rows(self)
        if self.member_offset is not None and len(self.member_offset) != len(self) + 1:
            raise _disagreement("it has not one member list for each row")
        taken = {name: gather(self[name], rows) for name in self.columns}
        for name in self.columns:
            if self._column(name).own_rows:
                kept = renumbered(taken[name], rows, len(self))
                own = torch.arange(len(rows), device=rows.device)
                taken[name] = torch.where((kept < 0) & (taken[name] >= 0), own, kept)
        if self.labels is not None:
            taken["labels"] = renumbered(self.labels, rows, len(self))
        for name in MEMBER_COLUMNS:
            if (values := getattr(self, name)) is not None and self.member_offset is not None:
                lists = RaggedLists(values, self.member_offset).take(rows)
                taken |= {name: lists.members, "member_offset": lists.offsets}
        return self._with({**taken, "settings": dict(self.settings)})

    def _cast(self, name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
        if name in COLUMNS and COLUMNS[name].in_box:
            # Rounding could put a position on the far face of the box.
            return wrap(values, as_box(self.box_size, values.shape[1]), dtype)
        return values.to(dtype)

    def to_table(self) -> Any:
        """A copy of the rows as an Astropy table with units; its `to_pandas()` gives a DataFrame.

        `halo` is the row number, and a vector becomes a column per axis: x, y, z and vx, vy, vz.
        The h in a unit is Astropy's `littleh`. No gradient passes into a table.
        """
        check_rows(self)
        constant = self.detach()
        meta = {name: getattr(constant, name) for name in ("box_size", "scale_factor")}
        meta["cosmology"] = constant.cosmology and dataclasses.asdict(constant.cosmology)
        known = {name: value for name, value in meta.items() if value is not None}
        return astropy_table(flat_columns(self), known | {"settings": dict(self.settings)})


COLUMNS: dict[str, Column] = {
    entry.name: column
    for entry in dataclasses.fields(HaloCatalog)
    for column in getattr(entry.type, "__metadata__", ())
}
PROPERTIES = {name: column for name, column in COLUMNS.items() if isinstance(column, Property)}


def unit_of(catalog: HaloCatalog, name: str) -> str:
    """Returns the unit of a column, which is empty for a pure number."""
    kind = catalog._column(name).unit
    if name not in COLUMNS or kind not in ("length", "velocity", "mass"):
        return kind
    if catalog.units is None:
        return COUNTED if kind == "mass" and catalog._counted else AS_GIVEN
    return str(getattr(catalog.units, kind))


def translated(catalog: HaloCatalog, displacement: Tensor) -> HaloCatalog:
    """Adds `displacement` [H, D] to every column that is a position in the box."""
    box = as_box(catalog.box_size, displacement.shape[1])
    positions = {name: catalog[name] for name in catalog.columns if catalog._column(name).in_box}
    return catalog._with({n: wrap(x + displacement, box, x.dtype) for n, x in positions.items()})


def is_host(catalog: HaloCatalog) -> Tensor:
    """Flags the host haloes. Among subhaloes, the largest of each parent counts as the host."""
    if catalog.host is not None:
        return catalog.host < 0
    hosts = torch.ones_like(catalog.size, dtype=torch.bool)
    if catalog.parent is not None:
        order = (catalog.parent * 2**32 - catalog.size).argsort(stable=True)
        hosts[order[1:]] = catalog.parent[order].diff() != 0
    return hosts


def flat_columns(catalog: HaloCatalog) -> list[FlatColumn]:
    flat = [FlatColumn("halo", np.arange(len(catalog)), "")]
    for name in catalog.columns:
        column, values = catalog._column(name), catalog[name].detach().cpu().numpy()
        parts = [values] if column.axes is None else list(values.T)
        for flat_name, part in zip(flat_names(name, column, values.shape[-1]), parts, strict=True):
            flat.append(FlatColumn(flat_name, part, unit_of(catalog, name)))
    return flat


def _check_name(catalog: HaloCatalog, name: str) -> None:
    """Refuses a user's column that would hide another in the catalog or in its flat table."""
    dims = catalog.position.shape[1]
    taken = ["halo", *dir(catalog)]
    for other, column in COLUMNS.items():
        taken += flat_names(other, column, dims)
    own: list[str] = []
    for other, values in catalog._user_columns.items():
        names = [other, *flat_names(other, catalog._column(other), values.shape[-1])]
        (own if other == name else taken).extend(names)
    # FITS does not tell capitals from small letters.
    if clashes := {x.lower() for x in own} & {x.lower() for x in taken}:
        raise ValueError(
            f"the name {min(clashes)!r} is taken in a catalog or its table; choose another, or "
            "change a built-in column with dataclasses.replace"
        )


def _disagreement(problem: str) -> ValueError:
    return ValueError(
        f"the catalog's parts disagree: {problem}; select and sort with halos[rows], which keeps "
        "them together"
    )


def check_rows(catalog: HaloCatalog) -> None:
    for name in catalog.columns:
        like = catalog.position if name in COLUMNS else catalog[name]
        shape = [len(catalog), *([] if catalog._column(name).axes is None else like.shape[-1:])]
        if list(catalog[name].shape) != shape:
            raise _disagreement(f"{name} has shape {list(catalog[name].shape)}, not {shape}")


def check_members(catalog: HaloCatalog) -> None:
    """Raises unless the sizes, the member lists, their IDs and the labels agree."""
    labels, index, offsets = catalog.labels, catalog.member_index, catalog.member_offset
    listed = catalog.member_ids if index is None else index  # ROCKSTAR lists only IDs
    if listed is not None:
        if offsets is None:
            raise _disagreement("it has members without member_offset")
        if not torch.equal(offsets, offsets_of(catalog.size)) or offsets[-1] != len(listed):
            raise _disagreement("its member lists are not as long as `size` says")
    per_member = {
        "ID": catalog.member_ids,
        "rank": catalog.member_rank,
        "primary flag": catalog.member_primary,
    }
    for name, values in per_member.items():
        if values is not None and (listed is None or len(values) != len(listed)):
            raise _disagreement(f"it has not one {name} for each member")
    if index is None:
        if labels is not None and listed is not None:
            raise _disagreement("it has labels and member_ids without member_index")
        if labels is not None and ((labels < -1) | (labels >= len(catalog))).any():
            raise _disagreement("its labels name rows that it does not have")
        return
    if labels is None or offsets is None:
        raise _disagreement("it has member_index without labels or member_offset")
    outside = ((index < 0) | (index >= len(labels))).any()
    if outside or (RaggedLists(index, offsets).labels(len(labels)) != labels).any():
        raise _disagreement("its labels are not those of its member lists")


def _linking_settings(settings: dict[str, Setting], snapshot: Snapshot) -> dict[str, Setting]:
    """Returns the spacing, and whichever of b and the linking length follows from the other."""
    if snapshot.spacing is None:
        return {}
    spacing = float(detached(snapshot.spacing))
    known: dict[str, Setting] = {"spacing": spacing, "spacing_from": spacing_source(snapshot)}
    if settings.get("method") == "fof6d":  # its lengths are in units of a halo's dispersions
        return known
    if "linking_length" in settings:
        return {"b": settings.get("b", float(settings["linking_length"]) / spacing), **known}
    return {"linking_length": float(settings["b"]) * spacing, **known} if "b" in settings else known


def with_snapshot_header(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """Adds the time, cosmology, units, spacing and file of a snapshot, or of any part of it."""
    settings = dict(catalog.settings)
    if "spacing" not in settings:
        settings |= _linking_settings(settings, snapshot)
    if (origin := snapshot._origin) is not None:
        settings["snapshot"] = origin.path
        for name in ("types", "type_counts"):
            settings[name] = " ".join(map(str, getattr(origin, name)))
    units = snapshot.units
    if units is not None and (catalog._counted or catalog.units is not None):
        units = dataclasses.replace(units, mass=unit_of(catalog, "mass"))
    return dataclasses.replace(
        catalog,
        settings=settings,
        scale_factor=snapshot.scale_factor,
        cosmology=snapshot.cosmology,
        units=units,
    )


def with_snapshot(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """Adds the header of the snapshot in which the haloes were found, and its members' IDs."""
    described = with_snapshot_header(catalog, snapshot)
    if catalog.member_index is None:
        return described
    members = catalog._member_lists(len(snapshot)).members

    def of_members(values: Tensor) -> Tensor:
        return gather(values, members.to(values.device)).to(members.device)

    ids = None if snapshot.ids is None else of_members(snapshot.ids)
    primary = catalog.member_primary if snapshot.primary is None else of_members(snapshot.primary)
    return dataclasses.replace(described, member_ids=ids, member_primary=primary)


def _has_masses_of(catalog: HaloCatalog, snapshot: Snapshot) -> bool:
    """Whether the haloes' masses are sums of the snapshot's, as far as can be told."""
    if snapshot.masses is None or catalog.member_index is None:
        return snapshot.masses is not None
    lists = catalog._member_lists(len(snapshot))
    if not torch.equal(lists.sizes, catalog.size):
        return True  # rows that were picked by hand, for a table
    masses = gather(snapshot.masses.detach().to(lists.members.device), lists.members).double()
    sums = segment_sum(masses, lists.segment_ids(), len(catalog))
    return all_true((catalog.mass.detach().double() - sums).abs() <= 1e-4 * sums.abs())


def with_checked_snapshot(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """`with_snapshot` for a user's catalog, which may have been found with other masses."""
    unstated = catalog.units is None and not catalog._counted
    if unstated and not _has_masses_of(catalog, snapshot):
        catalog = dataclasses.replace(catalog, units=Units(mass=AS_GIVEN))
    return with_snapshot(catalog, snapshot)
