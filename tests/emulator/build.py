"""Compiles the emulator, and links CUDA objects against it. All is kept by its content."""

import functools
import hashlib
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from torchfof._ops import compiler, toolkits

NATIVE = Path(__file__).with_name("native")
TORCH = Path(torch.__file__).parent
TORCH_LIBRARIES = [f"-L{TORCH}/lib", "-ltorch_cpu", "-lc10"]
FLAGS = ["-std=c++20", "-fPIC", "-fwrapv", "-ffp-contract=off", "-fno-semantic-interposition"]
# The rest takes longer to optimize than to run.
HOT = {"accesses", "collectives", "floats", "integers", "ptx", "scheduler"}


def _made(name: str, command: Sequence[object], *contents: str) -> Path:
    """The file that `command` writes when it is given `-o`."""
    words = [str(word) for word in command]
    # An input's folder does not matter, since its content is among `contents`.
    places = "\0".join(words).replace(str(NATIVE.parent), "")
    digest = hashlib.sha256("\0".join([places, *contents]).encode()).hexdigest()[:20]
    target = compiler.cache() / "emulator" / f"{digest}-{name}"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            subprocess.run([*words, "-o", Path(folder, name)], check=True)
            Path(folder, name).replace(target)
    return target


def _with_headers(source: Path) -> str:
    text = source.read_text()
    headers = re.findall(r'^#include "(.*)"', text, re.MULTILINE)
    return text + "".join(_with_headers(NATIVE / header) for header in headers)


def _cuda_headers() -> list[str]:
    probe = [toolkits.toolkit().nvcc, "--dryrun", "-E", "-x", "cu", os.devnull]
    report = subprocess.run(probe, capture_output=True, text=True, check=True).stderr
    return re.findall(r'INCLUDES="(-I[^"]+)"', report)


@functools.cache
def runtime() -> Path:
    command = [*toolkits.CXX, *FLAGS, f"-I{TORCH}/include", *_cuda_headers(), "-c"]

    def compile_one(source: Path) -> Path:
        level = "-O2" if source.stem in HOT else "-O0"
        contents = _with_headers(source), torch.__version__
        return _made(f"{source.stem}.o", [*command, level, source], *contents)

    with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS", os.cpu_count() or 1))) as pool:
        objects = list(pool.map(compile_one, sorted(NATIVE.glob("*.cpp"))))
    return _made("runtime.so", [*toolkits.CXX, "-shared", *objects, *TORCH_LIBRARIES])


def link(objects: Sequence[Path]) -> Path:
    """The objects' names must depend on their content."""
    libraries = [runtime(), *TORCH_LIBRARIES, "-Wl,--no-undefined"]
    return _made("kernels.so", [*toolkits.CXX, "-shared", *objects, *libraries])


def library_objects() -> tuple[list[Path], list[Path]]:
    """The object files of torchfof's CUDA library, and their PTX."""
    objects = compiler.cuda_objects(toolkits.toolkit(), toolkits.architectures([75]))
    return objects, [path.with_suffix(".ptx") for path in objects]


def compile_cuda(source: Path) -> tuple[list[Path], list[Path]]:
    """The same of one file that includes nothing of the project."""
    toolkit = toolkits.toolkit()
    command = [toolkit.nvcc, "-std=c++20", "-fmad=false", "-arch=compute_75", source]
    contents = source.read_text(), toolkit.version
    host = _made(f"{source.stem}.o", [*command, "-Xcompiler=-fPIC", "-c"], *contents)
    return [host], [_made(f"{source.stem}.ptx", [*command, "--ptx"], *contents)]
