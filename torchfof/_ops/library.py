"""Loads the native library."""

from dataclasses import dataclass

import torch

from torchfof._ops.shapes import register_shapes
from torchfof._version import __version__

try:
    import torchfof._C as _C
except ImportError as error:
    raise ImportError(
        "torchfof's compiled library is missing or does not load. It needs PyTorch 2.10 or later. "
        "If Python was started in the torchfof folder, it has found the source there: change to "
        f"another folder, or build in place with `pip install -e .` ({error})"
    ) from error

register_shapes()
native = torch.ops.torchfof


@dataclass(frozen=True)
class BuildInfo:
    version: str
    compiler: str
    instruction_set: str
    """The vector kernels in use: avx512, avx2 or portable."""


def build_info() -> BuildInfo:
    """What was compiled, and which of it runs on this machine."""
    return BuildInfo(__version__, _C.compiler, _C.instruction_set())
