"""Loads the native libraries, and registers each operator's shape function and CUDA kernel."""

import functools
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchfof._ops import compiler, shapes, toolkits
from torchfof._ops.derivatives import unsupported, vmap_in_loop
from torchfof._version import __version__

try:
    import torchfof._C as _C
except ImportError as error:
    raise ImportError(
        "torchfof's compiled library is missing or does not load. It needs PyTorch 2.10 or later. "
        "If Python was started in the torchfof folder, it has found the source there: change to "
        f"another folder, or build in place with `pip install -e .` ({error})"
    ) from error

_BUILD: dict[str, Any] = json.loads(Path(_C.__file__).with_name("_build.json").read_text())


@dataclass(frozen=True)
class _CudaLibrary:
    path: Path
    version: str | None
    architectures: list[int]
    toolkit: toolkits.Toolkit | None = None
    """The toolkit that will build the library, if it does not exist yet."""


def _find_cuda() -> _CudaLibrary:
    """Finds the CUDA library that was installed, or else the cached one for these GPUs."""
    if path := os.environ.get("TORCHFOF_CUDA_LIBRARY"):  # the tests' build for an emulated GPU
        return _CudaLibrary(Path(path), None, [])
    if _BUILD["skipped"]:
        raise toolkits.NoCudaError("it was built for the CPU only, because TORCHFOF_CUDA was 0")
    if (version := torch.version.cuda) is None:
        raise toolkits.NoCudaError(f"PyTorch {torch.__version__} is not a CUDA build")
    if _BUILD.get("cuda", "").split(".")[0] == version.split(".")[0]:
        installed = Path(_C.__file__).with_name(Path(_C.__file__).name.replace("_C", "_cuda", 1))
        return _CudaLibrary(installed, _BUILD["cuda"], _BUILD["architectures"])
    gpus = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
    wanted = toolkits.architectures([10 * major + minor for major, minor in gpus])
    if (cached := compiler.cached_cuda_library(version, wanted)).exists():
        return _CudaLibrary(cached, version, wanted)
    if os.environ.get("TORCHFOF_CUDA") == "0":
        raise toolkits.NoCudaError("its kernels are not built yet, and TORCHFOF_CUDA is 0")
    toolkit = toolkits.toolkit_for(version, _BUILD)
    return _CudaLibrary(cached, toolkit.version, wanted, toolkit)


@functools.cache
def cuda_operators() -> Any:
    """Returns the CUDA operators, after building their library if it does not exist yet."""
    try:
        library = _find_cuda()
    except toolkits.NoCudaError as problem:
        raise ValueError(
            f"torchfof cannot run on CUDA: {problem}. Move the tensors to the CPU, or rebuild it "
            "beside a CUDA build of PyTorch and an nvcc of the same major version, with "
            "`TORCHFOF_CUDA=1 pip install .` in the torchfof folder"
        ) from None
    if library.toolkit is not None:
        compiler.build_cuda_once(library.path, library.toolkit, library.architectures)
    torch.ops.load_library(library.path)
    return torch.ops.torchfof_cuda


def _on_cuda(name: str, *arguments: object) -> Any:
    try:
        return getattr(cuda_operators(), name)(*arguments)
    except RuntimeError as error:
        # No exception of PyTorch's own can be thrown through the stable ABI.
        if "out of memory" in str(error):
            raise torch.OutOfMemoryError(str(error)) from None
        raise


def operator_names() -> list[str]:
    names = (name.partition("::") for name in torch._C._dispatch_get_all_op_names())
    return sorted(name for namespace, _, name in names if namespace == "torchfof")


def _refuse_vmap(*_: Any) -> Any:
    raise unsupported("vmap over a search for haloes, whose number varies", "call it in a loop")


native = torch.ops.torchfof
for _name in operator_names():
    torch.library.register_fake(f"torchfof::{_name}", getattr(shapes, _name))
    torch.library.impl(f"torchfof::{_name}", "CUDA", functools.partial(_on_cuda, _name))
torch.library.register_vmap("torchfof::fof", functools.partial(vmap_in_loop, native.fof))
torch.library.register_vmap("torchfof::_group", _refuse_vmap)


@dataclass(frozen=True)
class BuildInfo:
    version: str
    compiler: str
    instruction_set: str
    """The vector kernels in use: avx512, avx2 or portable."""
    cuda: str | None
    """The CUDA version of the kernels, which may be built only at the first call on a GPU."""
    cuda_architectures: str | None
    cuda_problem: str | None
    """Why CUDA tensors are refused; None if they are not."""


def build_info() -> BuildInfo:
    """What was compiled, and which of it runs on this machine. It builds nothing.

    The result has the compiler, the `instruction_set` in use, the `cuda` version, and
    `cuda_problem`: why CUDA tensors are refused, or None if they are not.
    """
    cpu = __version__, _C.compiler, _C.instruction_set()
    try:
        library = _find_cuda()
    except toolkits.NoCudaError as problem:
        return BuildInfo(*cpu, None, None, str(problem))
    architectures = ";".join(f"{number / 10}" for number in library.architectures)
    return BuildInfo(*cpu, library.version, f"{architectures}+PTX" if architectures else None, None)
