"""What `pytest --device emulated` adds to pytest."""

import shlex
import sys
from contextlib import nullcontext
from fnmatch import fnmatch
from pathlib import Path

import pytest

import emulator

TESTS = Path(__file__).parents[1]
CHOSEN = Path(__file__).with_name("chosen.txt").read_text().splitlines()


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart():
    # No earlier, since its handler of segmentation faults must come after pytest's.
    emulator.install()


def _is_wanted(item):
    marked = any(map(item.get_closest_marker, ("gpu", "emulated")))
    if not marked and "device" not in item.fixturenames:
        return False
    if item.config.option.keyword:
        return True
    name = item.nodeid.removeprefix("tests/")
    lines = [line for line in CHOSEN if fnmatch(name, line.removeprefix("!"))]
    return bool(lines) and not lines[-1].startswith("!")


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not _is_wanted(item)])
    items[:] = filter(_is_wanted, items)
    items.sort(key=lambda item: "operators_run" in item.fixturenames)


@pytest.fixture(autouse=True)
def no_fault():
    """A fault fails the test, even if the test expected an error or the library hid it."""
    yield
    if fault := emulator.take_fault():
        pytest.fail(f"emulated GPU: {fault}")


@pytest.fixture(scope="session", autouse=True)
def in_child_processes(tmp_path_factory):
    """A test that starts `sys.executable` gets a Python with emulated GPUs of its own."""
    python = tmp_path_factory.mktemp("emulator") / "python"
    path = f'PYTHONPATH={shlex.quote(str(TESTS))}"${{PYTHONPATH:+:$PYTHONPATH}}"'
    python.write_text(f'#!/bin/sh\n{path} exec {shlex.quote(sys.executable)} -m emulator "$@"\n')
    python.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "executable", str(python))
        yield


@pytest.fixture(scope="session", autouse=True)
def _operators_run():
    names = set()
    with emulator.around_operators(lambda name: nullcontext(names.add(name))):
        yield names


@pytest.fixture
def operators_run(request, _operators_run):
    """The names of those that have run on the device. A test that asks for them runs last."""
    config = request.config
    if config.args_source == config.ArgsSource.ARGS or config.option.keyword or config.option.lf:
        pytest.skip("needs a run of all the tests")
    return _operators_run
