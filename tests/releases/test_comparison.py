"""The comparison of releases fails when it should, and only then."""

import dataclasses

import pytest
import torch

import torchfof
from releases.__main__ import report
from releases.record import record

SNAPSHOT = torchfof.Snapshot(torch.ones(2, 3), box_size=5.0, cosmology=torchfof.Cosmology(0.3))
REFUSAL = ValueError("no")


def changed(**fields):
    return dataclasses.replace(SNAPSHOT, **fields)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the status and the report, if the release and the tree read a folder as these."""
    folder = tmp_path / "files"
    folder.mkdir()

    def record_of(result):
        def read(path, **options):
            if options or isinstance(result, Exception):
                raise REFUSAL if options else result
            return result

        monkeypatch.setattr(torchfof, "read_snapshot", read)
        return record([folder], tmp_path)

    def compare(before, after, *corrected):
        status = report(record_of(before), record_of(after), tmp_path, corrected)
        return status, capsys.readouterr().out

    return compare


@pytest.mark.parametrize(
    ("before", "after", "status", "message"),
    [
        (SNAPSHOT, changed(), 0, "0 failures"),
        (SNAPSHOT, changed(ids=torch.arange(2)), 0, "newly has ids"),
        (changed(ids=torch.arange(2)), SNAPSHOT, 1, "ids was a tensor, is None"),
        (SNAPSHOT, changed(positions=torch.ones(2, 3) + 1e-7), 1, "positions differs in 6 of 6"),
        (SNAPSHOT, changed(positions=torch.ones(2, 3).double()), 1, "was float32"),
        (SNAPSHOT, changed(scale_factor=0.5), 1, "scale_factor was None, is 0.5"),
        (SNAPSHOT, changed(cosmology=torchfof.Cosmology(0.3, w0=-0.9)), 1, "cosmology.w0 was"),
        (SNAPSHOT, changed(units=torchfof.Units("kpc")), 1, "units.length was"),
        ({"settings": {"b": 0.2}}, {"settings": {}}, 1, "settings.b is gone"),
        (SNAPSHOT, REFUSAL, 1, "is now refused"),
        (REFUSAL, TypeError("list"), 1, "crashes with TypeError"),
        (REFUSAL, SNAPSHOT, 1, "there was nothing to compare"),
    ],
)
def test_findings(run, before, after, status, message):
    found, printed = run(before, after)
    assert found == status
    assert message in printed


def test_a_newly_read_file_is_only_a_note(run):
    assert run(REFUSAL, SNAPSHOT)[1].startswith("note")


def test_a_correction_excuses_only_what_it_names(run):
    assert run(SNAPSHOT, changed(scale_factor=0.5), "*files: scale_factor *")[0] == 0
    assert run(SNAPSHOT, changed(scale_factor=0.5), "*files: box_size *")[0] == 1
