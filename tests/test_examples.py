"""Each experiment runs at its quick setting, with every estimator."""

import functools
import runpy
import sys
from pathlib import Path

import pytest

import torchfof

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        *((name, "soft") for name in ("fit_sigma8", "derivatives", "gather_shape", "reconstruct")),
        ("end_to_end", "Validation loss"),
        pytest.param("fisher", "Both", marks=pytest.mark.slow),
    ],
)
def test_quick_run(name, last_row, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    for estimator in ("reinforce", "sample_halos"):  # nothing here depends on their noise
        fewer = functools.partial(getattr(torchfof, estimator), samples=2)
        monkeypatch.setattr(torchfof, estimator, fewer)
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    table = capsys.readouterr().out
    assert f"| {last_row} |" in table
    assert "nan" not in table
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
