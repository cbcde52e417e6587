"""Reads any range of a snapshot's particles, in torchfof's units."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from math import isclose
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.inputs import BoxSize, as_box, box_size_of
from torchfof._data.snapshot import Origin, Snapshot, Units
from torchfof._io.atomic import PathLike
from torchfof._io.snapshots.contents import Scales, Segment
from torchfof._io.snapshots.formats.detect import read_contents
from torchfof._io.snapshots.spacing import OVERRIDE, Spacing, SpacingEstimator
from torchfof._io.snapshots.units import inferred_length, named_length, warn

DARK_MATTER = 1
FIELDS = ("positions", "velocities", "masses", "ids")
Types = int | Sequence[int] | None


class SnapshotFile:
    """An open snapshot. Its particles are ordered by type, and by file within each type."""

    def __init__(
        self,
        path: PathLike,
        types: Types = None,
        length_unit: str | None = None,
        box_size: BoxSize = None,
        attach: Types = None,
    ) -> None:
        self.path = Path(path).expanduser()
        contents = read_contents(self.path)
        if length_unit == "as-is":
            contents, length_unit = contents.unconverted(), None
        elif length_unit in ("Mpc", "kpc") and length_unit == contents.units.length:
            length_unit = length_unit if contents.cosmology and contents.cosmology.h else None
        if box_size is not None:
            box = as_box(box_size, len(contents.box))
            sides = zip(box, contents.box, strict=True)
            if any(new and old and not isclose(new, old, rel_tol=1e-6) for new, old in sides):
                side = contents.box[0]
                warn(f"{self.path} states a box of {side:g}; using the given one instead")
            spacing = contents.spacing if np.allclose(box, contents.box, 1e-6, 0) else None
            contents = dataclasses.replace(contents, box=box, spacing=spacing)
        self.contents = contents
        self.spacing_matters = True
        """False silences the notes on a spacing that will not be used."""
        self._select(types, attach)
        self.scales = contents.scales or Scales()
        self.units = contents.units if contents.scales is None else Units()
        if length_unit is not None:
            stated = contents.scales.length if contents.scales else None
            self.length = named_length(self.path, length_unit, contents.cosmology, stated)
            unit = self.units.length
            if not stated and unit in ("Mpc", "kpc") and length_unit.endswith("/h"):
                warn(f"{self.path} states a unit of {unit}; using {length_unit} instead")
            self.units = Units("Mpc/h", self.units.velocity, self.units.mass)
        elif self.scales.length is None:
            self.length = inferred_length(self.path, contents, self._total_mass())
        else:
            self.length = self.scales.length
        self.box = tuple(side * self.length for side in contents.box)

    def _select(self, types: Types, attach: Types) -> None:
        present = sorted({segment.type for segment in self.contents.segments})
        primary = np.atleast_1d(DARK_MATTER if types is None else types).tolist()
        attached = np.atleast_1d([] if attach is None else attach).tolist()
        for ptype, error in self.contents.unreadable.items():
            if ptype in primary + attached or not present:
                raise error
        if not present:
            raise ValueError(f"{self.path} holds no particles; check that it was written in full")
        if types is None and len(present) == 1 and present != [DARK_MATTER]:
            warn(
                f"{self.path} has no dark matter; reading its only particles, of type {present[0]}"
            )
            primary = present
        self.types, self.all_types = sorted(set(primary)), sorted({*primary, *attached})
        if (absent := sorted(set(self.all_types) - set(present))) or not self.types:
            raise ValueError(
                f"{self.path} has no particles of type {absent}; "
                f"choose among {present} with `types` (--types)"
            )
        chosen = (segment for segment in self.contents.segments if segment.type in self.all_types)
        self.segments = sorted(chosen, key=lambda segment: segment.type)
        self.count = sum(segment.count for segment in self.segments)
        for field in FIELDS:
            if self.dtype(field) is None and any(field in part.columns for part in self.segments):
                warn(f"{self.path} has {field} for only some of these particles, so none are read")
        first = self.segments[0]
        stored = first.typical_mass() if first.type == DARK_MATTER and first.mass else first.mass
        if not isclose(stored, first.mass, rel_tol=0.01):
            warn(
                f"{self.path} has a particle mass of {first.mass:g} in its header but {stored:g} "
                "with its particles; using the second"
            )

    @property
    def type_counts(self) -> tuple[int, ...]:
        """The number of particles of each type in the file, whether selected or not."""
        counts = [0] * (max(segment.type for segment in self.contents.segments) + 1)
        for segment in self.contents.segments:
            counts[segment.type] += segment.count
        return tuple(counts)

    def _total_mass(self) -> float:
        total = 0.0
        for segment in self.contents.segments:
            with contextlib.suppress(*([] if segment.type in self.all_types else [ValueError])):
                total += segment.total_mass()
        return total * self.scales.mass

    @functools.cached_property
    def _spacing(self) -> Spacing:
        if (stated := self.contents.spacing) is not None:
            ratio = self.contents.fine_mass_ratio
            return Spacing(stated * self.length or None, "the value stored in the file", "", ratio)
        comparable = (self.units.length, self.units.mass) == (Units.length, Units.mass)
        mass_unit = self.scales.mass if comparable else None
        estimator = SpacingEstimator(self.contents, self.length, mass_unit)
        with np.errstate(all="ignore"):  # The finders report non-finite values.
            if self.count and any(self.box) and (overhang := estimator.overhang(self.types)):
                warn(f"{self.path} {overhang}")
            found = estimator.spacing(self.types)
        if found.note and found.value and self.spacing_matters:
            warn(f"{self.path} {found.note}. That makes it {found.value:.4g}; {OVERRIDE}")
        return found

    @property
    def spacing(self) -> float | None:
        return self._spacing.value

    @property
    def spacing_from(self) -> str:
        """What `spacing` was computed from, as a phrase that can follow the word "from"."""
        return self._spacing.source

    def dtype(self, field: str) -> np.dtype[Any] | None:
        """Returns the type in which a field is read, or None if some particles lack the field."""
        stored = [np.dtype(np.float32)]
        for segment in self.segments:
            if field in segment.columns:
                stored.append(segment.columns[field].dtype)
            elif field != "masses" or not segment.mass:
                return None
        if field == "ids":
            return np.dtype(np.int64)
        # Masses are widened with the positions, so that a table mass keeps its digits beside them.
        widest = np.result_type(*stored, *([self.dtype("positions")] if field == "masses" else []))
        return np.dtype(np.float32 if widest == np.float32 else np.float64)

    def _overlaps(self, start: int, stop: int) -> Iterator[tuple[Segment, int, int]]:
        """Yields the segments that hold particles [start, stop), each with its range of rows."""
        for segment in self.segments:
            if max(start, 0) < min(stop, segment.count):
                yield segment, max(start, 0), min(stop, segment.count)
            start, stop = start - segment.count, stop - segment.count

    def _read_field(
        self, field: str, start: int, stop: int, progress: Callable[[int], object]
    ) -> NDArray[Any] | None:
        if (dtype := self.dtype(field)) is None:
            return None
        vector_factors = {"positions": self.length, "velocities": self.scales.velocity}
        row_shape = (len(self.box),) if field in vector_factors else ()
        factor = {**vector_factors, "masses": self.scales.mass}.get(field, 1)
        values = unfilled = np.empty((stop - start, *row_shape), dtype)
        for segment, first, last in self._overlaps(start, stop):
            if field not in segment.columns:
                unfilled[: last - first] = segment.mass * factor
                unfilled = unfilled[last - first :]
                progress(last - first)
                continue
            for block in segment.blocks(field, first, last):
                if block.dtype.kind == "u" and field == "ids" and int(block.max()) >= 2**63:
                    raise ValueError(f"{segment.path} has IDs of 2^63 or more; renumber them")
                if block.dtype.kind == "f" and field == "ids" and (block != block.round()).any():
                    raise ValueError(f"{segment.path} has IDs that are no whole numbers; mend them")
                target, unfilled = unfilled[: len(block)], unfilled[len(block) :]
                with np.errstate(all="ignore"):  # The finders report non-finite values.
                    target[...] = block
                    if factor != 1:
                        target *= factor
                progress(len(block))
        return values

    def ids(self) -> NDArray[Any] | None:
        return self._read_field("ids", 0, self.count, int)

    def read(
        self,
        start: int = 0,
        stop: int | None = None,
        fields: Collection[str] = FIELDS,
        progress: Callable[[int], object] = int,
    ) -> Snapshot:
        """Reads particles [start, stop), and calls `progress` with each number of them done."""
        stop = self.count if stop is None else stop
        present = [field for field in fields if self.dtype(field) is not None]
        arrays: dict[str, Any] = {
            field: self._read_field(field, start, stop, lambda rows: progress(rows // len(present)))
            for field in present
        }
        overlaps = list(self._overlaps(start, stop))
        if self.all_types != self.types:
            is_primary = np.array([part.type in self.types for part, _, _ in overlaps], bool)
            arrays["primary"] = is_primary.repeat([last - first for _, first, last in overlaps])
        elif "primary" in self.segments[0].columns:
            blocks = (block for part, *rows in overlaps for block in part.blocks("primary", *rows))
            arrays["primary"] = np.concatenate([np.empty(0, bool), *blocks]).astype(bool)
        return Snapshot(
            **arrays,
            box_size=box_size_of(self.box),
            scale_factor=self.contents.scale_factor,
            cosmology=self.contents.cosmology,
            units=self.units,
            spacing=self.spacing,
            particle_mesh=self.contents.particle_mesh,
            sigma8=self.contents.sigma8,
            _origin=Origin(
                str(self.contents.inputs[0].absolute()),
                tuple(self.all_types),
                self.type_counts,
                self.spacing_from,
                self._spacing.fine_mass_ratio,
            ),
        )


def read_snapshot(
    path: PathLike,
    *,
    device: torch.device | str | None = None,
    types: Types = None,
    attach: Types = None,
    length_unit: str | None = None,
    box_size: BoxSize = None,
) -> Snapshot:
    """Reads a snapshot in any supported format, which is recognized by its content.

    Args:
        path: a file, or any piece, the base name or the folder of a split snapshot.
        types: GADGET's numbers of the particle types to read; dark matter (1) by default.
        attach: further types, which are False in the snapshot's `primary` and leave its `spacing`
            alone. Types come in ascending order.
        length_unit: "Mpc/h", "kpc/h", "Mpc" or "kpc", for a file that does not state its own; or
            "as-is" to convert nothing.
        box_size: in the file's length unit, for a file that does not state it.

    Raises:
        FileNotFoundError: the snapshot or one of its pieces is missing.
        ValueError: a file is damaged, or its units cannot be worked out. What was worked out
            instead of read is reported in a warning.
    """
    snapshot = SnapshotFile(path, types, length_unit, box_size, attach).read()
    return snapshot if device is None else snapshot.to(device)
