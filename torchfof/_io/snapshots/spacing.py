"""The spacing to which `b` refers: how far apart the linked particles lie at the mean density."""

import contextlib
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology
from torchfof._data.snapshot import FILLING, mean_spacing
from torchfof._io.snapshots.census import (
    LEVEL_STEP,
    Level,
    count_of,
    finest_level,
    positions_of,
    probe,
)
from torchfof._io.snapshots.contents import Contents, Segment
from torchfof._io.snapshots.coverage import fills, is_lattice

GAS, STARS, BLACK_HOLES, NEUTRINOS = 0, 4, 5, 6
DARK = (1, 2, 3)
OVERRIDE = "to choose otherwise, give --linking-length or replace the snapshot's `spacing`"


@dataclass(frozen=True)
class Spacing:
    value: float | None
    source: str = FILLING
    """To follow the word "from"."""
    note: str = ""
    """What had to be assumed, to follow the file's name."""
    fine_mass_ratio: float = 1.0


class Survey:
    """Works in the stored units. A whole box of one resolution is known from a few rows.

    Args:
        length: the factor from the stored unit to the result's.
        mass: the factor to Msun/h, where the result is in Mpc/h; otherwise None.
    """

    def __init__(self, contents: Contents, length: float, mass: float | None) -> None:
        self.contents, self.length, self.box = contents, length, contents.box
        self.volume = math.prod(self.box)
        self.cosmology = contents.cosmology or Cosmology(0.0)
        # The matter density that the header states, or 0.
        critical = CRITICAL_DENSITY * length**3 / mass if mass and len(self.box) == 3 else 0.0
        self.density = self.cosmology.omega_matter * critical
        self.present = {segment.type for segment in contents.segments}

    def _of(self, types: Collection[int]) -> list[Segment]:
        return [segment for segment in self.contents.segments if segment.type in types]

    def _filling(self, count: int, note: str = "") -> Spacing:
        box = tuple(side * self.length for side in self.box)
        return Spacing(mean_spacing(count, box) if self.volume else None, note=note)

    def _mass_of(self, types: Collection[int], typical: bool = False) -> float:
        """Of types that were not asked for, so 0 if they cannot be read."""
        with contextlib.suppress(ValueError):
            if segments := self._of(types):
                totals = (segment.total_mass() for segment in segments)
                return segments[0].typical_mass() if typical else sum(totals)
        return 0.0

    @functools.cached_property
    def _stated_baryons(self) -> float:
        """As a share of the matter."""
        matter, baryons = self.cosmology.omega_matter, self.cosmology.omega_baryon or 0
        return baryons / matter if baryons < matter else 0.0

    @functools.cached_property
    def _dark_types(self) -> set[int]:
        """Zooms also use the types of stars and black holes for their coarse particles."""
        typical = {kind: self._mass_of([kind], typical=True) for kind in self.present}
        weight = {kind: mass * count_of(self._of([kind])) for kind, mass in typical.items()}
        dark = self.present & set(DARK)
        fine = min((typical[kind] for kind in dark), default=math.inf)
        # Black holes may be heavy too, but they hold next to none of the mass.
        return dark | {
            kind
            for kind in self.present
            & ({BLACK_HOLES} if GAS in self.present else {STARS, BLACK_HOLES})
            if typical[kind] > LEVEL_STEP * fine and weight[kind] > 0.02 * sum(weight.values())
        }

    def _baryon_share(self, level: Level) -> tuple[float, str]:
        """Of the matter, what dark matter of this mass leaves to others, and what that assumes."""
        stated, fine = self._stated_baryons, level.mass
        baryons = self.present & {GAS, STARS} - self._dark_types
        if baryons or GAS in self.contents.unreadable:
            if stated:
                return stated, ""
            gas = self._mass_of([GAS], typical=True)
            share = gas / (gas + fine)
            if not 0 < share < 0.3:  # they do not come in pairs
                share = (
                    1 / (1 + fine * level.count / mass) if (mass := self._mass_of(baryons)) else 0
                )
            return share, f"does not state Omega_b, so baryons are taken as {share:.1%} of matter"
        # Levels are a power of two apart, but for the mass that went into gas that is not here.
        coarser = [self._mass_of([kind], typical=True) / fine for kind in self._dark_types]
        if stated > 0.02 and (ratios := [ratio for ratio in coarser if ratio > LEVEL_STEP]):
            steps = math.log2(min(ratios) * (1 - stated))
            if abs(steps - round(steps)) < 0.01:
                return stated, "has no gas, but masses that leave room for it, which is assumed"
        return 0.0, ""

    def _is_whole(self, segments: list[Segment], types: Collection[int]) -> bool:
        """Whether a few rows show a whole box of one resolution."""
        count = count_of(segments)
        masses = [probe(self._of([kind]), "masses", 8) for kind in types if kind in DARK]
        if len(types) > 1 or not self.volume or any(not m.max() <= 1.01 * m.min() for m in masses):
            return False
        lattice, others = is_lattice(count, self.box), self.present - set(types)
        if self.density and masses and all(m[0] for m in masses):
            share = masses[0][0] * count / self.volume / self.density
            if lattice and others and 0.7 < share < 1:
                return True  # the rest is gas or neutrinos
            shares = [1, 1 - self._stated_baryons] if lattice or GAS in others else [1]
            alone = lattice or not others & self._dark_types
            return alone and any(abs(share / expected - 1) < 0.02 for expected in shares)
        if not lattice or others & self._dark_types:
            return False
        rows = probe(segments, "positions", 256)
        return fills([rows], self.box, count if len(rows) == count else 256)

    def _of_one_kind(self, types: Collection[int]) -> tuple[Spacing, Level]:
        """For dark matter, or for whatever a file without any holds."""
        segments = self._of(types)
        count = count_of(segments)
        if self._is_whole(segments, types):
            return self._filling(count), Level(count, 0.0)
        level, total, heaviest = finest_level(segments)
        if not self.volume and not (self.density and level.mass):
            return Spacing(None), level
        others = self.present - set(types)
        everything = total + self._mass_of(others - {NEUTRINOS})
        zoom = bool(level.mass and (level.count < count or others & self._dark_types))
        share, assumed = self._baryon_share(level) if level.mass else (0.0, "")
        if set(types) <= {GAS, STARS}:
            share, assumed = 1 - (self._stated_baryons or 1), ""
        elif zoom and not self.present & {GAS, STARS} - self._dark_types:
            everything += level.mass * level.count * share / (1 - share)  # the gas left out
        # The share of the header's matter that the file holds, or 0 if that is not known.
        held = everything / (self.density * self.volume) if self.density and self.volume else 0.0
        agrees = abs(held - 1) < 0.02
        holds = f"holds {held:.3g} times the matter that its Omega_m implies"
        whole = Level(count, total / count)

        lattice = bool(self.volume) and is_lattice(level.count, self.box)
        positions = positions_of(segments, level.limit)
        spread = bool(self.volume) and fills(positions, self.box, level.count, voids=not lattice)
        if spread and (lattice or not zoom or not agrees):
            note = ""
            if level.count < count:
                note = "has several particle masses all over the box, and all count for the spacing"
            elif held and not agrees:
                note = (
                    f"{holds}, all over the box, as a thinned sample or a wrong header would; the "
                    "spacing is that of these particles filling the box"
                )
            return self._filling(count, note), whole

        density, source, notes = self.density, "Omega_m", []
        if zoom and not agrees and self._covers_box(everything, heaviest, doubtful=0 < held < 0.1):
            density, source = everything / self.volume, "the box's mean density"
            notes += [f"{holds}, so the spacing follows from its own density"] if held else []
        elif not density or not level.mass or held > 1.02:
            note = (
                "has particles in only part of its box, or only in haloes, and no masses and "
                "Omega_m that tell their spacing; it is taken as if they filled the box"
            )
            return self._filling(count, note), whole
        if source == "Omega_m" and not agrees:
            no_gas = " and that the run had no gas" if self._stated_baryons and not share else ""
            notes.append(
                "holds only part of a box, so the spacing follows from the particle mass and "
                f"Omega_m, which assumes that this part was not thinned{no_gas}"
            )
        if level.count < count:
            notes.append(
                f"is read as a zoom, with the spacing of its {level.count} lightest particles, at "
                "which heavier ones are linked too"
            )
        value = (level.mass / (density * (1 - share))) ** (1 / len(self.box)) * self.length
        which = "lightest particles'" if level.count < count else "particles'"
        note = "; it ".join(filter(None, [*notes, assumed]))
        ratio = level.mass / whole.mass
        return Spacing(float(value), f"the {which} mass and {source}", note, float(ratio)), level

    def _covers_box(self, total: float, heaviest: float, doubtful: bool) -> bool:
        """Whether all of a zoom is there, judged at the resolution of its coarsest level."""
        heaviest = max(heaviest, *(self._mass_of([kind], typical=True) for kind in self.present))
        with contextlib.suppress(ValueError):
            count = min(total / heaviest, count_of(self.contents.segments))
            positions = positions_of(self.contents.segments)
            enough = count >= (512 if doubtful else 27)
            return bool(self.volume) and enough and fills(positions, self.box, count)
        return False

    def spacing(self, types: Collection[int]) -> Spacing:
        count = count_of(self._of(types))
        if not count or not (self.volume or self.density):
            return Spacing(None)
        if len(self.box) not in (2, 3):
            return self._filling(count)
        dark = set(types) & self._dark_types
        if self._dark_types and not dark:
            return self._beside_dark_matter(types, min(self._dark_types))
        found, level = self._of_one_kind(dark or types)
        if not dark or dark == set(types) or found.value is None:
            return found
        if found.source == FILLING:
            return self._filling(count, found.note)
        # The gas and stars of a zoom share the volume of its finest dark matter.
        extra = set(types) - dark
        added, mass = count_of(self._of(extra)), self._mass_of(extra)
        fine = (level.mass * level.count + mass) / (level.count + added)
        return replace(
            found,
            value=found.value * (level.count / (level.count + added)) ** (1 / 3),
            fine_mass_ratio=fine * count / (mass + self._mass_of(dark)),
        )

    def _beside_dark_matter(self, types: Collection[int], dark: int) -> Spacing:
        """Gas began on a lattice of its own. Stars and black holes have no spacing."""
        count = count_of(self._of(types))
        try:
            found = self._of_one_kind([dark])[0]
        except ValueError:  # a type that was not asked for
            return self._of_one_kind(types)[0]
        if GAS in types and found.source == FILLING and self.volume:
            rows = probe(self._of(types), "positions", 256)
            if fills([rows], self.box, count if len(rows) == count else 256):
                return self._filling(count)
        note = "is linked without its dark matter, but the spacing is that of the dark matter"
        return Spacing(found.value, f"the dark matter (type {dark})", note)

    def overhang(self, types: Collection[int]) -> str:
        """A note if the particles span far more than the box, as when their units differ."""
        rows = probe(self._of(types), "positions", 4)
        for axis, side, span in zip("xyz", self.box, np.ptp(rows, axis=0), strict=False):
            if 0 < 1.5 * side < span < math.inf:
                return (
                    f"has a box of {side:g} but particles that span {span:g} along {axis}; they "
                    "are wrapped into it, unless you give another box_size (--box-size)"
                )
        return ""
