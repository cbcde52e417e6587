"""Loads the native libraries."""

import functools
import importlib.util
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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

_BUILD: dict[str, str] = json.loads(Path(_C.__file__).with_name("_build.json").read_text())


def _load_cuda() -> str | None:
    """Returns why the CUDA kernels are not there, if they are not."""
    path = os.environ.get("TORCHFOF_CUDA_LIBRARY")  # the tests' build for an emulated GPU
    if path is None:
        if "reason" in _BUILD:
            return f"it was built for the CPU only, because {_BUILD['reason']}"
        if (torch.version.cuda or "").split(".")[0] != (built := _BUILD["cuda"]).split(".")[0]:
            return f"it was built for CUDA {built}, which PyTorch {torch.__version__} was not"
        library = importlib.util.find_spec("torchfof._cuda")
        path = library.origin if library else "torchfof._cuda"
    try:
        torch.ops.load_library(path)
    except OSError as error:
        return f"its CUDA library does not load ({error.__cause__ or error})"
    return None


def _on_cuda(name: str, *arguments: object) -> Any:
    if _CUDA_PROBLEM is not None:
        raise ValueError(
            f"torchfof cannot run on CUDA: {_CUDA_PROBLEM}. Move the tensors to the CPU, or "
            "rebuild it beside a CUDA build of PyTorch and an nvcc of the same major version, with "
            "`TORCHFOF_CUDA=1 pip install --no-build-isolation .` in the torchfof folder"
        )
    try:
        return getattr(torch.ops.torchfof_cuda, name)(*arguments)
    except RuntimeError as error:
        # No exception of PyTorch's own can be thrown through the stable ABI.
        if "out of memory" in str(error):
            raise torch.OutOfMemoryError(str(error)) from None
        raise


def operator_names() -> list[str]:
    names = (name.partition("::") for name in torch._C._dispatch_get_all_op_names())
    return sorted(name for space, _, name in names if space == "torchfof")


register_shapes()
native = torch.ops.torchfof
_CUDA_PROBLEM = _load_cuda()
for _name in operator_names():
    torch.library.impl(f"torchfof::{_name}", "CUDA", functools.partial(_on_cuda, _name))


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
