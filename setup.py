"""Builds the native libraries. The rest of the package is described in pyproject.toml."""

import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from torch.utils.cpp_extension import BuildExtension, CppExtension

ROOT = Path(__file__).resolve().parent
# One build serves every PyTorch from 2.10 on.
STABLE_ABI = "-DTORCH_TARGET_VERSION=0x020a000000000000"
# The definition of a link forbids fused multiply-add.
CXX_FLAGS = ["-std=c++20", "-O3", "-g0", "-ffp-contract=off", "-fvisibility=hidden", STABLE_ABI]


def files(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT)) for path in ROOT.glob(pattern))


def cpu_library() -> Extension:
    extension: Extension = CppExtension(
        "torchfof._C",
        sources=[*files("csrc/cpu/**/*.cpp"), "csrc/module.cpp"],
        depends=files("csrc/**/*.h"),
        include_dirs=[str(ROOT / "csrc"), pybind11.get_include()],
        extra_compile_args={"cxx": CXX_FLAGS},
    )
    extension.libraries = ["torch_cpu"]
    return extension


if sys.platform == "win32":
    sys.exit("torchfof needs GCC or Clang; on Windows, install it under WSL")

setup(ext_modules=[cpu_library()], cmdclass={"build_ext": BuildExtension})
