"""Builds the native libraries. The rest of the package is described in pyproject.toml.

TORCHFOF_CUDA=0 skips the CUDA library, and TORCHFOF_CUDA=1 makes it an error not to build it.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11
import torch
from setuptools import Extension, setup
from torch.utils import cpp_extension

ROOT = Path(__file__).resolve().parent
# One build serves every PyTorch from 2.10 on.
COMMON_FLAGS = ["-std=c++20", "-O3", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# The definition of a link forbids fused multiply-add.
HOST_FLAGS = ["-g0", "-ffp-contract=off", "-fvisibility=hidden"]
NVCC_FLAGS = [
    "-fmad=false",
    "--extended-lambda",
    "--Werror=cross-execution-space-call",
    "-DUSE_CUDA",
    "-DTORCHFOF_THRUST",
]
# A GPU also runs the code of an earlier minor version, and newer ones compile the PTX.
ARCHITECTURES = "7.5;8.0;9.0+PTX"


class NoCudaError(Exception):
    """Says why the CUDA library cannot be built."""


def files(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT)) for path in ROOT.glob(pattern))


def cpu_library() -> Extension:
    extension: Extension = cpp_extension.CppExtension(
        "torchfof._C",
        sources=[*files("csrc/cpu/**/*.cpp"), "csrc/module.cpp"],
        depends=files("csrc/**/*.h"),
        include_dirs=[str(ROOT / "csrc"), pybind11.get_include()],
        extra_compile_args={"cxx": COMMON_FLAGS + HOST_FLAGS},
    )
    extension.libraries = ["torch_cpu"]
    return extension


def find_toolkit() -> tuple[str, str]:
    """The folder and version of a CUDA toolkit that suits PyTorch. No GPU need be visible."""
    if os.environ.get("TORCHFOF_CUDA") == "0":
        raise NoCudaError("TORCHFOF_CUDA was 0")
    if torch.version.cuda is None:
        raise NoCudaError(f"PyTorch {torch.__version__} was not a CUDA build")
    home = os.environ.get("CUDA_HOME")
    nvcc = shutil.which(f"{home}/bin/nvcc" if home else "nvcc")
    if nvcc is None:
        raise NoCudaError(f"nvcc was not {f'in {home}/bin' if home else 'on the PATH'}")
    # nvcc may be a wrapper script, so its own path does not give the toolkit away.
    probe = [nvcc, "--dryrun", "-E", "-x", "cu", os.devnull]
    report = subprocess.run(probe, capture_output=True, text=True, check=False).stderr
    version = re.search(r"VER_MAJOR__=(\d+).*?VER_MINOR__=(\d+)", report)
    if version is None:
        raise NoCudaError(f"{nvcc} did not run: {report.strip()[-200:]}")
    if version[1] != torch.version.cuda.split(".")[0]:
        raise NoCudaError(f"nvcc was for CUDA {version[1]} and PyTorch for {torch.version.cuda}")
    top = re.search(r"^#\$ TOP=(.*)$", report, re.MULTILINE)
    return os.path.realpath(top[1] if top else Path(nvcc).parents[1]), f"{version[1]}.{version[2]}"


def cuda_library(toolkit: str) -> Extension:
    cpp_extension.CUDA_HOME = toolkit
    flags = COMMON_FLAGS + NVCC_FLAGS + [f"-Xcompiler={flag}" for flag in HOST_FLAGS]
    extension: Extension = cpp_extension.CUDAExtension(
        "torchfof._cuda",
        sources=files("csrc/cuda/*.cu"),
        depends=files("csrc/**/*.h") + files("csrc/**/*.cuh"),
        include_dirs=[str(ROOT / "csrc")],
        extra_compile_args={"cxx": [], "nvcc": [*flags, "--threads=0"]},
    )
    extension.libraries = ["torch_cpu", "torch_cuda", "cudart_static", "dl", "rt", "pthread"]
    return extension


def main() -> None:
    if sys.platform == "win32":
        sys.exit("torchfof needs GCC or Clang; on Windows, install it under WSL")
    if os.environ.get("TORCHFOF_CUDA", "0") not in ("0", "1"):
        sys.exit("TORCHFOF_CUDA must be 0 to skip CUDA, 1 to require it, or unset")
    libraries = [cpu_library()]
    try:
        toolkit, version = find_toolkit()
        architectures = os.environ.setdefault("TORCH_CUDA_ARCH_LIST", ARCHITECTURES)
        libraries.append(cuda_library(toolkit))
        record = {"cuda": version, "architectures": architectures}
    except NoCudaError as reason:
        if os.environ.get("TORCHFOF_CUDA") == "1":
            sys.exit(f"TORCHFOF_CUDA is 1, but {reason}")
        print(f"torchfof is built for the CPU only, because {reason}", file=sys.stderr)
        record = {"reason": str(reason)}

    class Build(cpp_extension.BuildExtension):
        def run(self) -> None:
            super().run()
            library = Path(self.get_ext_fullpath("torchfof._C"))
            library.with_name("_build.json").write_text(json.dumps(record))

    setup(ext_modules=libraries, cmdclass={"build_ext": Build})


if __name__ == "__main__":
    main()
