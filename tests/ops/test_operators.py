"""Every operator passes PyTorch's checks of its schema and shape function, and `torchfof check`."""

import functools
import inspect
from pathlib import Path

import pytest
import torch

from torchfof._cli import check
from torchfof._cli.main import main
from torchfof._cli.workload import operator_calls
from torchfof._ops import shapes
from torchfof._ops.library import native, operator_names


@pytest.fixture(scope="module")
def calls():
    return operator_calls()


@pytest.fixture(scope="module")
def arguments(calls):
    """Those of each operator's smallest call."""
    by_size = sorted(calls, key=lambda call: -call.arguments[0].numel())
    return {call.name: call.arguments for call in by_size}


@pytest.mark.parametrize("name", operator_names())
def test_opcheck(arguments, name, monkeypatch):
    # A halo that is too small for a shape gets NaN.
    close = functools.partial(torch.testing.assert_close, equal_nan=True)
    monkeypatch.setattr(torch.testing, "assert_close", close)
    results = torch.library.opcheck(getattr(native, name).default, arguments[name])
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", operator_names())
def test_a_shape_function_names_each_argument_of_its_schema(name):
    parameters = inspect.signature(getattr(shapes, name)).parameters.values()
    assert {parameter.kind for parameter in parameters} == {inspect.Parameter.POSITIONAL_OR_KEYWORD}
    assert len(parameters) == len(getattr(native, name).default._schema.arguments)


def test_shape_functions_are_registered_in_one_place():
    sources = Path(shapes.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if "register_fake" in path.read_text()] == ["library.py"]


def test_member_lists_are_checked_before_they_are_used(arguments):
    values, masses, members, offsets, *rest = arguments["_moments"]
    beyond = members + len(values)
    for lists in ((beyond, offsets), (members, offsets.flip(0)), (members[:-1], offsets)):
        with pytest.raises(ValueError, match="do not fit"):
            native._moments(values, masses, *lists, *rest)


def test_the_check_command(device, capsys, monkeypatch, calls):
    monkeypatch.setattr(check, "operator_calls", lambda: calls)
    monkeypatch.setattr(check, "LONGEST_TIMING", 0.02)
    assert main(["check", "--device", str(device)]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok, ") == len(operator_names())
    assert "fof on  32^3 particles" in report
    assert torch.__version__ in report


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("_nearest", lambda found: found.roll(1)),
        ("_density_sums", lambda found: found * 1.001),
        ("_density_sums", lambda found: found * torch.nan),
        ("_pivots", lambda found: found[1:]),
    ],
)
def test_the_check_command_names_a_wrong_operator(capsys, monkeypatch, calls, name, spoil):
    right, turns = getattr(native, name), iter(range(100))
    monkeypatch.setattr(check, "operator_calls", lambda: calls)
    monkeypatch.setattr(check, "operator_names", lambda: ["_group", name])
    # The reference comes first.
    monkeypatch.setattr(native, name, lambda *x: spoil(right(*x)) if next(turns) % 2 else right(*x))
    assert main(["check"]) == 1
    report = capsys.readouterr()
    assert report.out.count("FAILED") == 1
    assert f"error: {name} failed" in report.err
