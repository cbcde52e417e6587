"""Loads the native libraries."""

import importlib.util
import json
from dataclasses import dataclass
from pathlib import Path

import torch

from torchfof._ops.shapes import SHAPES, register_shapes
from torchfof._version import __version__

try:
    import torchfof._C as _C
except ImportError as error:
    raise ImportError(
        "torchfof's compiled library is missing or does not load. It needs PyTorch 2.10 or later. "
        "If Python was started in the torchfof folder, it has found the source there: change to "
        f"another folder, or build in place with `pip install -e .` ({error})"
    ) from error

_BUILD: dict[str, str] = json.loads(Path(_C.__file__).with_name("_build.json").read_text())


def _load_cuda() -> str | None:
    """Returns why the CUDA kernels are not there, if they are not."""
    if "reason" in _BUILD:
        return f"it was built for the CPU only, because {_BUILD['reason']}"
    if (torch.version.cuda or "").split(".")[0] != _BUILD["cuda"].split(".")[0]:
        return f"it was built for CUDA {_BUILD['cuda']}, which PyTorch {torch.__version__} was not"
    library = importlib.util.find_spec("torchfof._cuda")
    try:
        torch.ops.load_library(library.origin if library else "torchfof._cuda")
    except OSError as error:
        return f"its CUDA library does not load ({error.__cause__ or error})"
    return None


def _refuse_cuda(*_: object) -> None:
    raise ValueError(
        f"torchfof cannot run on CUDA: {_CUDA_PROBLEM}. Move the tensors to the CPU, or rebuild it "
        "beside a CUDA build of PyTorch and an nvcc of the same major version, with "
        "`TORCHFOF_CUDA=1 pip install --no-build-isolation .` in the torchfof folder"
    )


register_shapes()
native = torch.ops.torchfof
if (_CUDA_PROBLEM := _load_cuda()) is not None:
    for _name in SHAPES:
        torch.library.impl(f"torchfof::{_name}", "CUDA", _refuse_cuda)


@dataclass(frozen=True)
class BuildInfo:
    version: str
    compiler: str
    instruction_set: str
    """The vector kernels in use: avx512, avx2 or portable."""
    cuda: str | None
    """The version of nvcc, if the CUDA kernels were built."""
    cuda_architectures: str | None
    cuda_problem: str | None
    """Why CUDA tensors are refused; None if the kernels are loaded."""


def build_info() -> BuildInfo:
    """What was compiled, and which of it runs on this machine."""
    cuda = _BUILD.get("cuda"), _BUILD.get("architectures"), _CUDA_PROBLEM
    return BuildInfo(__version__, _C.compiler, _C.instruction_set(), *cuda)
