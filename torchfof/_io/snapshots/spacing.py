"""The mean spacing to which `b` refers: that of the linked particles at the mean density."""

import contextlib
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology
from torchfof._data.snapshot import FILLING, mean_spacing
from torchfof._io.snapshots import census
from torchfof._io.snapshots.census import LEVEL_STEP, MassLevel, count_of, sample_rows
from torchfof._io.snapshots.contents import Contents, Segment
from torchfof._io.snapshots.coverage import fills_box, is_lattice

GAS, STARS, BLACK_HOLES, NEUTRINOS = 0, 4, 5, 6
DARK_TYPES = (1, 2, 3)
SAMPLED_RUNS = 256
MASS_TOLERANCE = 0.02  # A total mass this near to the header's, as a fraction, agrees with it.
OVERRIDE = "to choose otherwise, give --linking-length or replace the snapshot's `spacing`"


@dataclass(frozen=True)
class Spacing:
    value: float | None
    source: str = FILLING
    """What the value was computed from, as a phrase that can follow the word "from"."""
    note: str = ""
    """What had to be assumed, as a phrase that can follow the file's name."""
    fine_mass_ratio: float = 1.0


class SpacingEstimator:
    """Estimates the spacing. It works in the file's units, and reads little of a uniform box.

    Args:
        length: the factor from the stored unit to the result's.
        mass: the factor to Msun/h, where the result is in Mpc/h; otherwise None.
    """

    def __init__(self, contents: Contents, length: float, mass: float | None) -> None:
        self.contents, self.length, self.box = contents, length, contents.box
        self.volume = math.prod(self.box)
        self.cosmology = contents.cosmology or Cosmology(0.0)
        # The density is the header's mean matter density in the file's units, or 0 if unknown.
        critical = CRITICAL_DENSITY * length**3 / mass if mass and len(self.box) == 3 else 0.0
        self.density = self.cosmology.omega_matter * critical
        self.present = {segment.type for segment in contents.segments}

    def _segments(self, types: Collection[int]) -> list[Segment]:
        return [segment for segment in self.contents.segments if segment.type in types]

    def _filling(self, count: int, note: str = "") -> Spacing:
        """Returns the spacing of `count` particles that fill the box."""
        box = tuple(side * self.length for side in self.box)
        return Spacing(mean_spacing(count, box) if self.volume else None, note=note)

    def _mass_of(self, types: Collection[int], typical: bool = False) -> float:
        """Returns the total or typical mass of some types, or 0 if they cannot be read."""
        with contextlib.suppress(ValueError):
            if segments := self._segments(types):
                totals = (segment.total_mass() for segment in segments)
                return segments[0].typical_mass() if typical else sum(totals)
        return 0.0

    @functools.cached_property
    def _stated_fraction(self) -> float:
        """Omega_b / Omega_m according to the header, or 0."""
        matter, baryons = self.cosmology.omega_matter, self.cosmology.omega_baryon or 0
        return baryons / matter if baryons < matter else 0.0

    @functools.cached_property
    def _dark_types(self) -> set[int]:
        """The dark matter types, including those of stars or black holes if a zoom reuses them."""
        typical = {ptype: self._mass_of([ptype], typical=True) for ptype in self.present}
        total = {ptype: m * count_of(self._segments([ptype])) for ptype, m in typical.items()}
        dark = self.present & set(DARK_TYPES)
        fine = min((typical[ptype] for ptype in dark), default=math.inf)
        # Black holes may be heavy too, but they hold next to none of the mass.
        reusable = {BLACK_HOLES} if GAS in self.present else {STARS, BLACK_HOLES}
        heavy = {ptype for ptype in self.present & reusable if typical[ptype] > LEVEL_STEP * fine}
        return dark | {ptype for ptype in heavy if total[ptype] > 0.02 * sum(total.values())}

    def _baryon_fraction(self, level: MassLevel) -> tuple[float, str]:
        """Returns the baryon fraction that goes with `level`, and a note on any assumption."""
        stated, fine = self._stated_fraction, level.mass
        baryons = self.present & {GAS, STARS} - self._dark_types
        if baryons or GAS in self.contents.unreadable:
            if stated:
                return stated, ""
            gas = self._mass_of([GAS], typical=True)
            fraction = gas / (gas + fine)
            if not 0 < fraction < 0.3:  # Gas and dark matter particles are not paired.
                mass = self._mass_of(baryons)
                fraction = 1 / (1 + fine * level.count / mass) if mass else 0
            note = f"does not state Omega_b, so baryons are taken as {fraction:.1%} of matter"
            return fraction, note
        # Levels are a power of two apart, but for the mass that went into gas that is not here.
        coarser = [self._mass_of([ptype], typical=True) / fine for ptype in self._dark_types]
        if stated > 0.02 and (ratios := [ratio for ratio in coarser if ratio > LEVEL_STEP]):
            steps = math.log2(min(ratios) * (1 - stated))
            if abs(steps - round(steps)) < 0.01:
                return stated, "has no gas, but masses that leave room for it, which is assumed"
        return 0.0, ""

    def _is_uniform_box(self, segments: list[Segment], types: Collection[int]) -> bool:
        """Whether a sample of rows shows a whole box of one resolution."""
        count = count_of(segments)
        dark = [self._segments([ptype]) for ptype in types if ptype in DARK_TYPES]
        masses = [sample_rows(of_type, "masses", 8) for of_type in dark]
        equal_masses = all(m.max() <= census.SAME_MASS * m.min() for m in masses)
        if len(types) > 1 or not self.volume or not equal_masses:
            return False
        lattice, others = is_lattice(count, self.box), self.present - set(types)
        if self.density and masses and all(m[0] for m in masses):
            fraction = masses[0][0] * count / self.volume / self.density
            if lattice and others and 0.7 < fraction < 1:
                return True  # The remaining mass is in gas or neutrinos.
            fractions = [1, 1 - self._stated_fraction] if lattice or GAS in others else [1]
            alone = lattice or not others & self._dark_types
            agrees = any(abs(fraction / expected - 1) < MASS_TOLERANCE for expected in fractions)
            return alone and agrees
        if not lattice or others & self._dark_types:
            return False
        return self._sample_fills_box(segments)

    def _sample_fills_box(self, segments: list[Segment]) -> bool:
        rows, count = sample_rows(segments, "positions", SAMPLED_RUNS), count_of(segments)
        return fills_box([rows], self.box, count if len(rows) == count else SAMPLED_RUNS)

    def _of_one_species(self, types: Collection[int]) -> tuple[Spacing, MassLevel]:
        """Returns the spacing and level of the dark matter, or of a file that has none."""
        segments = self._segments(types)
        count = count_of(segments)
        if self._is_uniform_box(segments, types):
            return self._filling(count), MassLevel(count, 0.0)
        level, total, heaviest = census.finest_level(segments)
        if not self.volume and not (self.density and level.mass):
            return Spacing(None), level
        others = self.present - set(types)
        all_mass = total + self._mass_of(others - {NEUTRINOS})
        zoom = bool(level.mass and (level.count < count or others & self._dark_types))
        fraction, assumed = self._baryon_fraction(level) if level.mass else (0.0, "")
        if set(types) <= {GAS, STARS}:
            fraction, assumed = 1 - (self._stated_fraction or 1), ""
        elif zoom and not self.present & {GAS, STARS} - self._dark_types:
            all_mass += level.mass * level.count * fraction / (1 - fraction)  # the gas left out
        # This is the file's mass as a fraction of what Omega_m implies, or 0 if unknown.
        expected_mass = self.density * self.volume
        mass_ratio = all_mass / expected_mass if self.density and self.volume else 0.0
        agrees = abs(mass_ratio - 1) < MASS_TOLERANCE
        holds = f"holds {mass_ratio:.3g} times the matter that its Omega_m implies"
        whole = MassLevel(count, total / count)

        lattice = bool(self.volume) and is_lattice(level.count, self.box)
        positions = census.positions_of(segments, level.limit)
        spread = self.volume and fills_box(positions, self.box, level.count, voids=not lattice)
        if spread and (lattice or not zoom or not agrees):
            note = ""
            if level.count < count:
                note = "has several particle masses all over the box, and all count for the spacing"
            elif mass_ratio and not agrees:
                note = (
                    f"{holds}, all over the box, as a thinned sample or a wrong header would; the "
                    "spacing is that of these particles filling the box"
                )
            return self._filling(count, note), whole

        density, source, notes = self.density, "Omega_m", []
        doubtful = 0 < mass_ratio < 0.1
        if zoom and not agrees and self._covers_box(all_mass, heaviest, doubtful):
            density, source = all_mass / self.volume, "the box's mean density"
            notes += [f"{holds}, so the spacing follows from its own density"] if mass_ratio else []
        elif not density or not level.mass or mass_ratio > 1 + MASS_TOLERANCE:
            note = (
                "has particles in only part of its box, or only in haloes, and no masses and "
                "Omega_m that tell their spacing; it is taken as if they filled the box"
            )
            return self._filling(count, note), whole
        if source == "Omega_m" and not agrees:
            assumes_no_gas = self._stated_fraction and not fraction
            no_gas = " and that the run had no gas" if assumes_no_gas else ""
            notes.append(
                "holds only part of a box, so the spacing follows from the particle mass and "
                f"Omega_m, which assumes that this part was not thinned{no_gas}"
            )
        if level.count < count:
            notes.append(
                f"is read as a zoom, with the spacing of its {level.count} lightest particles, at "
                "which heavier ones are linked too"
            )
        value = (level.mass / (density * (1 - fraction))) ** (1 / len(self.box)) * self.length
        which = "lightest particles'" if level.count < count else "particles'"
        note = "; it ".join(filter(None, [*notes, assumed]))
        ratio = level.mass / whole.mass
        return Spacing(float(value), f"the {which} mass and {source}", note, float(ratio)), level

    def _covers_box(self, total: float, heaviest: float, doubtful: bool) -> bool:
        """Whether all of a zoom is there, judged at the resolution of its coarsest level."""
        heaviest = max(heaviest, *(self._mass_of([ptype], typical=True) for ptype in self.present))
        with contextlib.suppress(ValueError):
            count = min(total / heaviest, count_of(self.contents.segments))
            positions = census.positions_of(self.contents.segments)
            enough = count >= (512 if doubtful else 27)
            return bool(self.volume) and enough and fills_box(positions, self.box, count)
        return False

    def spacing(self, types: Collection[int]) -> Spacing:
        count = count_of(self._segments(types))
        if not count or not (self.volume or self.density):
            return Spacing(None)
        if len(self.box) not in (2, 3):
            return self._filling(count)
        dark = set(types) & self._dark_types
        if self._dark_types and not dark:
            return self._of_baryons(types, min(self._dark_types))
        found, level = self._of_one_species(dark or types)
        if not dark or dark == set(types) or found.value is None:
            return found
        if found.source == FILLING:
            return self._filling(count, found.note)
        # The gas and stars of a zoom share the volume of its finest dark matter.
        extra = set(types) - dark
        added, mass = count_of(self._segments(extra)), self._mass_of(extra)
        fine = (level.mass * level.count + mass) / (level.count + added)
        return replace(
            found,
            value=found.value * (level.count / (level.count + added)) ** (1 / 3),
            fine_mass_ratio=fine * count / (mass + self._mass_of(dark)),
        )

    def _of_baryons(self, types: Collection[int], dark: int) -> Spacing:
        """Returns the spacing of baryons. Gas has its own, and the rest use the dark matter's."""
        count = count_of(self._segments(types))
        try:
            found = self._of_one_species([dark])[0]
        except ValueError:  # The dark matter was not asked for, and is unreadable.
            return self._of_one_species(types)[0]
        may_fill = GAS in types and found.source == FILLING and self.volume
        if may_fill and self._sample_fills_box(self._segments(types)):
            return self._filling(count)
        note = "is linked without its dark matter, but the spacing is that of the dark matter"
        return Spacing(found.value, f"the dark matter (type {dark})", note)

    def overhang(self, types: Collection[int]) -> str:
        """Returns a note if the particles span far more than the box, as when units differ."""
        rows = sample_rows(self._segments(types), "positions", 4)
        for axis, side, span in zip("xyz", self.box, np.ptp(rows, axis=0), strict=False):
            if 0 < 1.5 * side < span < math.inf:
                return (
                    f"has a box of {side:g} but particles that span {span:g} along {axis}; they "
                    "are wrapped into it, unless you give another box_size (--box-size)"
                )
        return ""
