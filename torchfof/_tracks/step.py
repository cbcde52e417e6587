"""One output, by the method of HBT+ (Han et al. 2018) and HBT-HERONS (Forouhar Moreno et al. 2025).

No FoF group depends on another, so a rank can do this for its own groups alone.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, with_snapshot
from torchfof._data.inputs import Particles
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.bound import BoundScales
from torchfof._finders.measure import catalog_from_moments, group_moments
from torchfof._finders.profiles import profiles_of
from torchfof._ops.geometry import wrap
from torchfof._ops.potential import Binding
from torchfof._ops.ragged import (
    RaggedLists,
    first_occurrence,
    gather,
    lists_by_label,
    offsets_of,
    pick,
)
from torchfof._properties.members import rotation_curve
from torchfof._tracks.binding import bind, find_mergers
from torchfof._tracks.hosts import choose_centrals, nearest_ancestor, nest, vote
from torchfof._tracks.series import Series
from torchfof._tracks.sources import cores_of, next_sources, owners
from torchfof._tracks.state import Tracks


def _catalog(
    particles: Particles, lists: RaggedLists, bound: Binding, gravity: float
) -> HaloCatalog:
    """Measures haloes, and orphans, which have one member."""
    catalog = catalog_from_moments(particles, lists.sizes, *group_moments(particles, lists), {})
    first, is_halo = lists.first_members(), lists.sizes > 1
    center = particles.positions[torch.where(is_halo, bound.deepest[first], first)]
    vmax, center = catalog["velocity_dispersion"], wrap(center, particles.box, center.dtype)
    if len(lists) and particles.masses is not None:
        profiles = profiles_of(particles, lists, center)
        vmax = rotation_curve(profiles, profiles.offset, particles.masses, gravity)["vmax"].to(vmax)
    rank = gather(bound.ranks, lists.members).long() * gather(is_halo, lists.segment_ids())
    members = {"member_index": lists.members, "member_offset": lists.offsets, "member_rank": rank}
    labels = lists.labels(len(particles.positions))
    return catalog._with(members | {"labels": labels, "center": center, "vmax": vmax})


def advance(
    series: Series, snapshot: Snapshot, scales: BoundScales, groups: RaggedLists,
    tracks: Tracks, group: Tensor, index: Tensor | None = None,
) -> HaloCatalog:  # fmt: skip
    """Returns the output's catalog, and leaves its tracks and the links to them in the `series`.

    `tracks` and `group` are from `place`. A part of a snapshot has its `index` in the whole.
    """
    particles, earlier, primary = particles_of(snapshot), len(tracks), snapshot.primary
    assert snapshot.ids is not None

    # 1. Choose each group's central, and start a track in a group that has none.
    centrals = choose_centrals(tracks, group, groups, snapshot)
    empty = (centrals < 0).nonzero()[:, 0]
    tracks = Tracks.from_tables(tracks.table(), Tracks.new(len(empty), group.device).table())
    group, own = torch.cat([group, empty]), torch.arange(len(tracks), device=group.device)
    centrals[empty] = own[earlier:]
    parent, family = nest(tracks, group, centrals), group.where(group >= 0, len(groups) + own)

    # 2. Unbind. Merge the tracks that have sunk into an ancestor, and unbind their groups again.
    owner = owners(snapshot, tracks, groups, centrals)
    bound = bind(particles, owner, parent, scales, series.min_members)
    cores, alive = cores_of(bound, tracks, primary)
    sink = find_mergers(particles, cores, parent, alive)
    if (redone := torch.isin(family, family[(sink != own) & alive])).any():
        owner, again = pick(sink.where(alive, own), owner), pick(redone, owner, False)
        second = bind(particles, owner.where(again, -1), parent, scales, series.min_members)
        bound = Binding(**{n: x.where(again, vars(bound)[n]) for n, x in vars(second).items()})
        cores, alive = cores_of(bound, tracks, primary)

    # 3. List the haloes, of which each group's largest is its central, and then the orphans.
    lists = lists_by_label(bound.labels, 1)
    rows = bound.owners[first := lists.first_members()]
    host = first_occurrence(family[rows], len(groups) + len(tracks))[family]
    central, parent = pick(rows, host), nearest_ancestor(parent, alive)
    parent = torch.where(central == own, -1, parent.where(parent >= 0, central))
    born = tracks.number[rows] < 0
    numbers = series.new_numbers(first[born] if index is None else index[first[born]])
    number = tracks.number.index_copy(0, rows[born], numbers)
    followed = (number >= 0) & (alive | (sink == own)) & (cores.sizes > 0)
    orphans = (followed & ~alive & series.orphans).nonzero()[:, 0]
    particle, order = cores.take(orphans).members.sort(stable=True)
    lists = RaggedLists.cat([lists, RaggedLists(particle, offsets_of(torch.ones_like(order)))])
    rows, catalog = (
        torch.cat([rows, orphans[order]]),
        _catalog(particles, lists, bound, scales.gravity),
    )

    # 4. A halo that has lost its row is part of the one that holds its tracers, or of its parent.
    heir = vote(RaggedLists(gather(bound.owners, tracks.sources.members), tracks.sources.offsets))
    heir = heir.where(heir >= 0, parent).index_copy_(0, rows, rows)
    series.links = series.from_all_ranks(torch.stack([number, pick(number, heir)], 1)[:earlier])

    # 5. Keep the peaks and the sources for the next output.
    mass = torch.zeros_like(tracks.mass).index_copy_(0, rows, catalog.mass.double()) * alive
    peak_vmax = tracks.peak_vmax.index_copy(0, rows, tracks.peak_vmax[rows].fmax(catalog["vmax"]))
    infall = tracks.infall.nan_to_num(series.times[-1]).where(parent >= 0, math.nan)
    lost = owner != bound.owners if primary is None else (owner != bound.owners) & primary
    sources = next_sources(tracks, cores, owner.where(lost, -1), alive)
    peak_mass = tracks.peak_mass.maximum(mass)
    tracks = Tracks(number, pick(number, parent), mass, peak_mass, peak_vmax, infall, sources)
    kept = tracks.take(own[followed][number[followed].argsort()])
    series.tracks = kept.with_sources(gather(snapshot.ids, kept.sources.members).long())
    catalog = dataclasses.replace(
        catalog,
        host=host.where(parent >= 0, -1)[rows],
        track=number[rows],
        parent_track=tracks.parent[rows],
        descendant_track=torch.full_like(rows, -1),
        peak_mass=peak_mass[rows].to(catalog.mass),
        peak_vmax=peak_vmax[rows].to(catalog["vmax"]),
        infall_scale_factor=infall[rows],
        settings=scales.settings("track") | {"min_members": series.min_members},
    )
    return with_snapshot(catalog, snapshot)
