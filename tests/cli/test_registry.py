"""A finder's record is all that the command needs to know of it."""

import dataclasses
import inspect
import pkgutil

import pytest

import torchfof
from torchfof._finders.registry import FINDERS, Finder, Flag, Needs
from torchfof._io.snapshots.sample import SAMPLE


@pytest.mark.parametrize("finder", FINDERS.values(), ids=FINDERS)
def test_a_record_agrees_with_its_public_function(finder):
    function = pkgutil.resolve_name(finder.function)
    assert getattr(torchfof, function.__name__) is function
    parameters = inspect.signature(function).parameters
    assert parameters["min_members"].default == finder.min_members
    assert finder.prepare or {flag.keyword for flag in finder.flags} <= parameters.keys()


def find_compact_halos(snapshot, *, largest_radius=1.0, min_members=30):
    halos = torchfof.find_halos(snapshot, min_members=min_members)
    halos = halos[halos.rms_radius < largest_radius]
    return dataclasses.replace(halos, settings=halos.settings | {"method": "compact"})


@pytest.mark.parametrize("memory", [[], ["--memory", "64GiB"]])
def test_a_new_finder_needs_only_its_record(command, monkeypatch, memory):
    monkeypatch.setattr(torchfof, "find_compact_halos", find_compact_halos, raising=False)
    flag = Flag("--largest-radius", "largest_radius", "of a halo", float)
    record = Finder("torchfof:find_compact_halos", "Tight", Needs.WHOLE_GROUPS, (flag,), 30)
    monkeypatch.setitem(FINDERS, "compact", record)
    assert "compact: tight" in " ".join(command("find", "--help").split())
    assert "goes with --method compact" in command("find", SAMPLE, flag.name, 0.2, status=1)

    command("find", SAMPLE, "--method", "compact", flag.name, 0.2, *memory, "-o", "a")
    groups = torchfof.find_halos(torchfof.sample_snapshot(), min_members=30)
    expected = groups.size[groups.rms_radius < 0.2].tolist()
    assert 0 < len(expected) < len(groups)
    assert torchfof.load_catalog("a").size.tolist() == expected
