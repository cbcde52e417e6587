"""Follows haloes through a series of snapshots, one at a time and in one process."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator

from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.arguments import DEFAULT_B
from torchfof._finders.friends import group_labels
from torchfof._finders.matching import find_particles
from torchfof._ops.library import native
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, pick
from torchfof._properties.measure import measure_halos
from torchfof._tracks.series import Series
from torchfof._tracks.state import Tracks
from torchfof._tracks.step import advance


def next_catalog(series: Series, snapshot: Snapshot) -> HaloCatalog:
    scales, particles = series.begin(snapshot), particles_of(snapshot)
    ids, primary, length = snapshot.ids, snapshot.primary, scales.linking_length
    assert ids is not None
    series.tracks = Tracks.from_tables(series.tracks.table(), device=ids.device)
    index = find_particles(series.tracks.sources.members, ids if primary is None else ids[primary])
    index = index if primary is None else pick(primary.nonzero()[:, 0], index)
    roots = group_labels(particles.positions, particles.box, length, primary, None)
    labels, members, offsets = native._group(roots, series.min_members)
    placed = series.place(index, labels, offsets.diff())
    catalog = advance(series, snapshot, scales, RaggedLists(members, offsets), *placed)
    return measure_halos(catalog, snapshot) if series.properties else catalog


def descendants_of(track: Tensor, links: Tensor) -> Tensor:
    numbers, descendants = links.to(track.device).T.contiguous()
    return pick(descendants, lookup(track, numbers))


def _catalogs(series: Series, snapshots: Iterator[Snapshot]) -> Iterator[HaloCatalog]:
    waiting: list[HaloCatalog] = []
    # No name holds a snapshot, so each is freed before the next is read.
    for catalog in map(functools.partial(next_catalog, series), snapshots):
        if waiting:
            descendants = descendants_of(waiting[0]["track"], series.links)
            yield dataclasses.replace(waiting.pop(), descendant_track=descendants)
        waiting.append(catalog)
    series.end()
    yield from waiting


def track_halos(
    snapshots: Iterable[Snapshot],
    *,
    b: float = DEFAULT_B,
    min_members: int = 20,
    softening: float | None = None,
    orphans: bool = False,
    properties: bool = False,
) -> Iterator[HaloCatalog]:
    """Yields the bound centrals and satellites of each snapshot, on its device, as it follows them.

    A satellite is made of the particles that it had before it fell in, so it is found at any
    distance from its host's center. A catalog has the columns of `find_halos_bound`, and `vmax`,
    `track`, `parent_track`, `descendant_track`, `peak_mass`, `peak_vmax` and `infall_scale_factor`.
    It is yielded once the next snapshot has shown its descendants.

    Args:
        snapshots: the outputs of one run from early to late, with IDs and all that
            `find_halos_bound` needs. With `map(read_snapshot, paths)`, one is in memory at a time.
        b, softening: as in `find_halos_bound`.
        min_members: a halo with fewer bound members is disrupted.
        orphans: keep listing a disrupted halo, as a row whose one member is the particle that was
            its most bound. The other rows stay as they are.
        properties: also call `measure_halos`, while the snapshot is at hand.

    Raises:
        ValueError: a snapshot lacks something, is out of order, or is of another run.
        NotImplementedError: a snapshot carries a derivative.

    Warns:
        UserWarning: the outputs are too few, start too late, or seem to lack one.
        ParticleMeshWarning: the snapshots are from `simulate` or `evolve`.
    """
    if isinstance(snapshots, str) or not isinstance(snapshots, Iterable):
        raise TypeError(
            f"give a series of snapshots, not a {type(snapshots).__name__}; "
            "map(read_snapshot, paths) makes one"
        )
    return _catalogs(Series(b, min_members, softening, orphans, properties), iter(snapshots))
