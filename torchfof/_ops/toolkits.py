"""Finds what a build needs: PyTorch, the compilers, and the GPUs to build for.

Like `compiler.py`, it imports the standard library alone.
"""

import importlib.util
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CXX = shlex.split(os.environ.get("CXX", "c++"))
# A GPU also runs the code for an earlier minor version. Any newer one compiles the PTX.
GENERATIONS = {"Turing": "7.5", "Ampere": "8.0", "Hopper": "9.0", "Blackwell": "10.0 12.0"}
OTHER_GENERATIONS = {"Pascal": "6.0", "Volta": "7.0", "Ada": "8.9"}


class NoCudaError(Exception):
    """Says why the CUDA library cannot be built."""


class BuildError(OSError):
    """A compiler is missing, or failed."""


def find_torch() -> Path | None:
    """Finds PyTorch 2.10 or later, even while pip's build isolation hides the user's own."""
    spec = importlib.util.find_spec("torch")
    folders = [Path(spec.origin).parent] if spec and spec.origin else []
    for folder in [*folders, Path(sysconfig.get_path("platlib"), "torch")]:
        if (folder / "version.py").exists():
            version = runpy.run_path(str(folder / "version.py"))["__version__"]
            if [int(number) for number in re.findall(r"\d+", version)[:2]] >= [2, 10]:
                return folder
    return None


@dataclass(frozen=True)
class Toolkit:
    nvcc: str
    version: str
    libraries: list[str]
    """The linker's -L flags for the toolkit's library folders."""
    cxx: list[str]


def nvcc_here() -> str | None:
    home = os.environ.get("CUDA_HOME")
    return shutil.which(f"{home}/bin/nvcc" if home else "nvcc")


def toolkit(nvcc: str | None = None, cxx: list[str] = CXX) -> Toolkit:
    """Describes the toolkit of `nvcc`, by default from CUDA_HOME or the PATH. It needs no GPU."""
    if (nvcc := nvcc or nvcc_here()) is None:
        home = os.environ.get("CUDA_HOME")
        raise NoCudaError(f"nvcc is not {f'in {home}/bin' if home else 'on the PATH'}")
    cxx = [shutil.which(cxx[0]) or cxx[0], *cxx[1:]]
    # nvcc may be a wrapper script, so its own path does not locate the toolkit.
    probe = [nvcc, "-ccbin", cxx[-1], "--dryrun", "-E", "-x", "cu", os.devnull]
    report = subprocess.run(probe, capture_output=True, text=True, check=False).stderr
    version = re.search(r"VER_MAJOR__=(\d+).*?VER_MINOR__=(\d+)", report)
    if version is None:
        raise NoCudaError(f"{nvcc} does not run: {report.strip()[-200:]}")
    top_line = re.search(r"^#\$ TOP=(.*)$", report, re.MULTILINE)
    folder = Path(top_line[1] if top_line else Path(nvcc).parents[1])
    libraries = [*re.findall(r'-L[^"\s]+', report), f"-L{folder}/lib64", f"-L{folder}/lib"]
    return Toolkit(nvcc, f"{version[1]}.{version[2]}", libraries, cxx)


def toolkit_for(cuda: str, record: dict[str, Any]) -> Toolkit:
    """Finds a toolkit of this CUDA version: the current one, or else the one used at install.

    A batch job often lacks the modules that were loaded on the login node.
    """
    cxx = CXX if "CXX" in os.environ or not shutil.which(record["cxx"][0]) else record["cxx"]
    known = [nvcc for nvcc in (nvcc_here(), record["nvcc"]) if nvcc and shutil.which(nvcc)]
    for nvcc in known or [None]:
        if (found := toolkit(nvcc, cxx)).version.split(".")[0] == cuda.split(".")[0]:
            return found
    raise NoCudaError(f"nvcc is for CUDA {found.version} and PyTorch for {cuda}")


def architectures(visible: Iterable[int] = ()) -> list[int]:
    """Returns numbers such as 90 for sm_90: TORCH_CUDA_ARCH_LIST, the visible GPUs, or all."""
    asked = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    text = asked or " ".join(f"{number / 10}" for number in visible) or " ".join(GENERATIONS)
    for name, versions in (GENERATIONS | OTHER_GENERATIONS).items():
        text = text.replace(name, versions)
    if not (listed := re.findall(r"(\d+)\.(\d)", text)):
        raise BuildError(f"TORCH_CUDA_ARCH_LIST must name GPUs as in 8.0;9.0, not as in {asked}")
    return sorted({int(major + minor) for major, minor in listed})
