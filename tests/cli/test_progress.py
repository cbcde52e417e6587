"""What `torchfof find` tells as it goes."""

import re
import sys

import pytest

from torchfof import _progress as progress
from torchfof._io.snapshots.sample import SAMPLE


def stages(printed):
    return re.findall(r"^ *\d+\.\d s  (\w+)", printed, re.MULTILINE)


@pytest.mark.parametrize(
    ("flags", "own"),
    [
        ([], {"Linking", "Listing"}),
        (["--method", "so"], {"Linking", "Growing"}),
        (["--method", "soft"], {"Linking", "Settling", "Weighing"}),
        (["--method", "bound", "--properties"], {"Linking", "Finding", "Measuring"}),
        (["--method", "cnn"], {"Classifying", "Linking"}),
    ],
)
def test_a_large_search_names_its_stages_on_a_terminal(command, monkeypatch, flags, own):
    monkeypatch.setattr(progress, "MIN_PARTICLES_FOR_STAGES", 32**3)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    first, *search, last = stages(command("find", SAMPLE, *flags))
    assert (first, last) == ("Reading", "Writing")
    assert own <= set(search)


@pytest.mark.parametrize(("terminal", "large"), [(True, 32**3 + 1), (False, 32**3)])
def test_logs_and_small_searches_stay_quiet(command, monkeypatch, terminal, large):
    monkeypatch.setattr(progress, "MIN_PARTICLES_FOR_STAGES", large)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert stages(command("find", SAMPLE)) == []


def test_bars_in_a_log_are_plain_lines(capsys):
    with progress.progress_bar("Outer", 2) as outer, progress.progress_bar("Inner", 4) as inner:
        for bar in (outer, inner):
            bar.delay = bar.mininterval = 0
            bar.update()
    lines = capsys.readouterr().err.split("\n")
    assert [line.split()[:2] for line in lines[:2]] == [["Outer:", "50%"], ["Inner:", "25%"]]
    assert all(line.isprintable() for line in lines)
