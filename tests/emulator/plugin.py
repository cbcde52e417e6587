"""What `pytest --device emulated` adds to pytest."""

import pytest

import emulator


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart():
    # No earlier, since its handler of segmentation faults must come after pytest's.
    emulator.install()


def _concerns_device(item):
    return "device" in item.fixturenames or any(map(item.get_closest_marker, ("gpu", "emulated")))


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not _concerns_device(item)])
    items[:] = filter(_concerns_device, items)


@pytest.fixture(autouse=True)
def no_fault():
    """A fault fails the test, even if the test expected an error or the library hid it."""
    yield
    if fault := emulator.take_fault():
        pytest.fail(f"emulated GPU: {fault}")
