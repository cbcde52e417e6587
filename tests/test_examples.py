"""Each experiment runs at its quick setting, with every estimator."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    "name", ["fit_sigma8", "derivatives", "gather_shape", "reconstruct", "end_to_end"]
)
def test_quick_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    table = capsys.readouterr().out
    assert ("| Validation loss |" if name == "end_to_end" else "| straight-through |") in table
    assert "nan" not in table
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
