import sys

import pytest

from torchfof._domains import budget, grid, merging, slabs_on_disk, stores


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    for backend in ("GLOO", "NCCL"):
        monkeypatch.setenv(f"{backend}_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")


@pytest.fixture
def small_memory(monkeypatch):
    """Makes 20 MiB look like room for some ten thousand particles."""
    for module, name, value in [
        (budget, "RESERVED_BYTES", 0),
        (budget, "LARGEST_CHUNK", 5000),
        (budget, "_resident_bytes", int),
        (slabs_on_disk, "SLAB_PARTICLE_BYTES", 2500),
        (stores, "REGION_PARTICLE_BYTES", 1000),
        (grid, "TILE_PARTICLES", 8192),
        (merging, "WINDOW_BYTES", 20_000),
    ]:
        monkeypatch.setattr(module, name, value)
    return ["--memory", "20MiB"]
