"""`track_halos` on a story whose events are known, and against HBT-HERONS."""

import dataclasses
import math
import runpy
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from direct_potential import direct_potential, mocks
from halo_story import COUNTS, FIRST_ID, STRIPPED, TIMES, origin, story, with_gas

import torchfof
from torchfof import track_halos
from torchfof._finders.matching import find_particles

pytestmark = pytest.mark.filterwarnings("ignore:the first output", "ignore:the particles hold")
GRAVITY, ROOT = 4.30091e-9, Path(__file__).parents[2]
HOST, SUB, SINKER, VICTIM, SUBSUB, FLICKER = range(6)


def followed(snapshots, device="cpu", **options):
    return [halos.cpu() for halos in track_halos((s.to(device) for s in snapshots), **options)]


@pytest.fixture(scope="module")
def catalogs(device):
    return followed(story(), device)


def ids_of(halos, row):
    return halos.member_ids[halos.member_offset[row] : halos.member_offset[row + 1]]


def rows_of(halos):
    """The row of each of the story's haloes, by the origin of most of its members."""
    found = [int(origin(ids_of(halos, row)).mode().values) for row in range(len(halos))]
    assert len(set(found)) == len(found)
    return {halo: row for row, halo in enumerate(found)}


def along(catalogs, halo, column):
    """A column in each output, with tracks named as in the story, and None where it is absent."""
    names = {catalogs[0].track[row].item(): name for name, row in rows_of(catalogs[0]).items()}
    values = [
        halos[column][rows[halo]].item() if halo in (rows := rows_of(halos)) else None
        for halos in catalogs
    ]
    return [names.get(value, value) for value in values] if "track" in column else values


def test_a_halo_keeps_its_number_until_it_is_disrupted_or_merges(catalogs):
    assert sorted(catalogs[0].track.tolist()) == list(range(6))
    for halo in (HOST, SUB, SUBSUB):
        assert along(catalogs, halo, "track") == [halo] * 7
        assert along(catalogs, halo, "descendant_track") == [halo] * 6 + [-1]
    assert along(catalogs, VICTIM, "descendant_track") == [VICTIM] * 2 + [HOST] + [None] * 4
    assert along(catalogs, SINKER, "descendant_track") == [SINKER] * 3 + [HOST] + [None] * 3
    assert along(catalogs, FLICKER, "track") == [FLICKER] * 2 + [None] + [FLICKER] * 4
    assert along(catalogs, FLICKER, "descendant_track")[1] == -1
    assert (origin(ids_of(catalogs[4], 0)) == SINKER).sum() == COUNTS["sinker"]


def test_nesting_and_infall_follow_the_history(catalogs):
    assert along(catalogs, SUB, "parent_track") == [-1, -1, HOST, HOST, HOST, HOST, -1]
    assert along(catalogs, SUBSUB, "parent_track") == [-1] + [SUB] * 6
    assert along(catalogs, SUBSUB, "host") == [-1, 1, 0, 0, 0, 0, 1]
    infall = [along(catalogs, halo, "infall_scale_factor") for halo in (HOST, SUB, SUBSUB)]
    expected = [[math.nan] * 7, [math.nan] * 2 + [TIMES[2]] * 4 + [math.nan]]
    np.testing.assert_equal(infall, [*expected, [math.nan] + [TIMES[1]] * 6])


def test_a_subhalo_keeps_its_mass_at_the_center_and_wins_back_what_it_lost(catalogs):
    sizes, count = along(catalogs, SUB, "size"), COUNTS["sub"]
    assert min(sizes[:4] + sizes[5:]) >= 0.95 * count
    assert 0.8 * (count - STRIPPED) <= sizes[4] <= count - STRIPPED
    assert (origin(ids_of(catalogs[4], 0)) == SUB).sum() >= STRIPPED
    assert not any((origin(ids_of(halos, rows_of(halos)[SUB])) == HOST).any() for halos in catalogs)
    for name in ("mass", "vmax"):
        peaks = np.maximum.accumulate(along(catalogs, SUB, name)).tolist()
        assert along(catalogs, SUB, f"peak_{name}") == peaks


def test_members_are_bound_and_ranked_and_give_vmax(catalogs):
    snapshot, halos, a = story()[4], catalogs[4], TIMES[4]
    expansion = 100 * a * math.sqrt(0.3 / a**3 + 0.7)
    for row in range(len(halos)):
        members = halos.members(row)
        x = (snapshot.positions[members].double() - halos.center[row] + 10) % 20 - 10
        v, masses = snapshot.velocities[members].double(), snapshot.masses[members].double()
        depth = GRAVITY / a * direct_potential(x, masses, snapshot.spacing / 30)
        energy = (v - v.mean(0) + expansion * (x - x.mean(0))).square().sum(1) / 2 + depth
        assert (energy < -0.01 * depth).all()
        ranks = halos.member_rank[halos.member_offset[row] : halos.member_offset[row + 1]]
        in_order = energy[ranks.argsort()]
        assert (in_order.cummax(0).values - in_order).max() < -0.02 * depth.min()
        assert depth[x.norm(dim=1).argmin()] < 0.995 * depth.min()
        curve = (GRAVITY / a * masses.cumsum(0) / x.norm(dim=1).sort().values).sqrt()
        assert halos.vmax[row].item() == pytest.approx(curve[6:].max().item(), rel=1e-4)


def test_orphans_are_listed_on_request_and_change_no_other_row(catalogs, device):
    more = followed(story(), device, orphans=True, properties=True)
    for plain, halos in zip(catalogs, more, strict=True):
        assert halos.m200c[0] > 0
        for name in set(plain.columns) - {"descendant_track"}:
            np.testing.assert_array_equal(halos[halos.size > 1][name], plain[name], name)
    before, row = catalogs[2], rows_of(catalogs[2])[VICTIM]
    ranks = before.member_rank[before.member_offset[row] : before.member_offset[row + 1]]
    for halos, snapshot in zip(more[3:], story()[3:], strict=True):
        orphan = halos[halos.size == 1]  # the sinker has merged, so it is none
        assert orphan.member_ids.tolist() == ids_of(before, row)[ranks == 0].tolist()
        assert (orphan.track, orphan.peak_mass) == (before.track[row], before.peak_mass[row])
        assert torch.equal(orphan.center, snapshot.positions[snapshot.ids == orphan.member_ids])
        assert halos.host[-1] == 0
    assert along(more, VICTIM, "descendant_track") == [VICTIM] * 6 + [-1]


def test_the_slower_of_two_equals_is_the_central_until_the_other_is_heavier():
    def output(time, slow, fast, light):
        halos = [(460, slow, 0), (500, fast, 500), (300, light, -600)]
        halos = [mocks.MockHalo(n, 10, (x, 0, 0), (0, v, 0)) for n, x, v in halos]
        return dataclasses.replace(mocks.mock_snapshot(halos), scale_factor=time)

    # Particles that were in no halo go to the chosen central, if they move with it.
    early, late = output(0.99, 0, 2, -2), output(1.0, 0, 0.1, -0.1)
    for newcomers, central in ((30, 0), (100, 1)):
        hidden = torch.arange(len(early)) < newcomers
        far = torch.where(hidden[:, None], 8 * torch.rand(len(early), 3), early.positions)
        first, second = followed([dataclasses.replace(early, positions=far), late])
        slow = second.labels[200]
        # With 100 hidden it has under 0.8 of the other's mass, and as a satellite it gains none.
        assert (second.size[slow] > 450) == (central == 0)
        assert second.parent_track[slow] == first.track[0] == second.track[0]


@pytest.mark.parametrize("first", [0, 1, -3, FIRST_ID])
def test_ids_are_found_alike_in_a_table_and_by_their_hash(first, device):
    ids = first + torch.tensor([4, 0, 2, 1], device=device)
    wanted = first + torch.tensor([0, 4, 3, 5, -1, -9, 2**40, 2], device=device)
    assert find_particles(wanted, ids).tolist() == [1, 0, -1, -1, -1, -1, -1, 2]
    with pytest.raises(ValueError, match=f"several particles have the ID {first + 4}"):
        find_particles(wanted, torch.cat([ids, ids[:1]]))


def test_gas_that_comes_and_goes_and_shares_ids_does_no_harm(catalogs, device):
    series = [with_gas(s, step) if step % 3 else s for step, s in enumerate(story())]
    found = followed(series, device)
    for step, (plain, halos) in enumerate(zip(catalogs, found, strict=True)):
        assert sorted(halos.track.tolist()) == sorted(plain.track.tolist())
        dark = halos.member_ids if step % 3 == 0 else halos.member_ids[halos.member_primary]
        assert len(dark) == pytest.approx(len(plain.member_ids), rel=0.01)
    # At the host's center, the subhalo's gas is its own.
    halos, snapshot = found[2], series[2]
    gas = (~snapshot.primary).nonzero()[:, 0]
    beside = torch.cdist(snapshot.positions[gas].double(), snapshot.positions[len(gas) :].double())
    assert (halos.labels[gas] == halos.labels[len(gas) + beside.argmin(1)]).float().mean() > 0.98
    with pytest.raises(ValueError, match=r"several particles have the ID.*--attach"):
        followed([dataclasses.replace(series[1], primary=None)])


def test_vanished_particles_and_outputs_without_haloes():
    def only(snapshot, keep):
        names = "positions", "velocities", "masses", "ids"
        return dataclasses.replace(snapshot, **{n: getattr(snapshot, n)[keep] for n in names})

    first, second, third = story()[:3]
    series = [only(first, slice(10)), second, only(third, origin(third.ids) != SINKER)]
    empty, before, after = followed(series, orphans=True, properties=True)
    assert (len(empty), empty.columns) == (0, after.columns)
    assert before.descendant_track[rows_of(before)[SINKER]] == -1
    assert SINKER not in rows_of(after)


def test_one_snapshot_is_in_memory_at_a_time():
    alive = []

    def read(snapshot):
        assert not any(reference() is not None for reference in alive)
        copy = dataclasses.replace(snapshot, positions=snapshot.positions.clone())
        alive.append(weakref.ref(copy.positions))
        return copy

    assert len(list(track_halos(map(read, story()[:3])))) == 3


@pytest.mark.parametrize(
    ("times", "note"),
    [
        ([0.7, 0.8, 0.9, 0.92], None),
        ([1.0], "two outputs or more"),
        ([0.4, 0.6, 0.9], "a = 0.4 and 0.6 are far apart"),
        ([0.9, 0.92, 0.96, 0.98], "missing between a = 0.92 and 0.96"),
        ([0.9, 0.94, 0.96], "missing between a = 0.9 and 0.94"),
    ],
)
def test_notes_on_the_times(times, note):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        followed(dataclasses.replace(story()[0], scale_factor=a) for a in times)
    late_start, *others = (str(warning.message) for warning in said)
    assert "start from an earlier output" in late_start
    assert [note in message for message in others] == [True] * (note is not None)


def test_bad_series_are_refused():
    first, second = story()[:2]
    for changes, message in (
        ({"scale_factor": first.scale_factor}, "from early to late"),
        ({"box_size": 21.0}, "of one run"),
        ({"cosmology": torchfof.Cosmology(0.25)}, "of one run"),
        ({"ids": second.ids + FIRST_ID}, "keep only 0% .* of one run"),
        ({"ids": None}, "needs the snapshot's ids"),
        ({"velocities": None}, "needs the snapshot's velocities"),
    ):
        with pytest.raises(ValueError, match=message):
            followed([first, dataclasses.replace(second, **changes)])
    with pytest.raises(ValueError, match="2 or more"):
        followed([first], min_members=1)
    for wrong in (first, "snapshot.hdf5", ["snapshot.hdf5"]):
        with pytest.raises(TypeError, match="read_snapshot"):
            list(track_halos(wrong))


def test_against_hbt_herons(reference, device, monkeypatch):
    answer = reference("gadget4/history/hbt_herons.hdf5")
    monkeypatch.syspath_prepend(ROOT)
    suite = runpy.run_path(str(ROOT / "benchmarks/tracks.py"))
    paths = sorted(answer.parent.glob("snapshot_*"))[1::2]
    last = followed(map(torchfof.read_snapshot, paths), device)[-1]
    found = suite["agreement"]([suite["Halos"].of(last)], suite["hbt_herons"](answer)[-1:])
    assert np.isfinite(found["ratio"]).mean() >= 0.85
    assert np.nanmedian(found["ratio"]) == pytest.approx(1, abs=0.1)
    assert found["lacking"].mean() < 0.1
    another_run = torchfof.read_snapshot(paths[-1])
    lattice = torch.arange(1, 48**3 + 1).view(48, 48, 48).permute(1, 2, 0).roll(17, 0).flatten()
    another_run = dataclasses.replace(another_run, ids=lattice[another_run.ids - 1])
    with pytest.raises(ValueError, match="of one run"):
        followed([torchfof.read_snapshot(paths[-2]), another_run])
