"""Compiles the native libraries: at install, or for CUDA at the first call on a GPU.

Each object file is kept under a digest of all that goes into it, so nothing is compiled twice.
PyTorch's own version is left out of the digest: the stable ABI makes one build serve all from 2.10.
setup.py loads this file by its path, so it imports only the standard library and `toolkits`.
Run as a script, it writes compile_commands.json for editors and clang-tidy.
"""

import atexit
import contextlib
import functools
import hashlib
import json
import os
import re
import runpy
import secrets
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

if __package__:
    from torchfof._ops import toolkits
else:  # loaded by its path, while the package lacks its library and cannot be imported
    sys.path.append(str(Path(__file__).resolve().parent))
    import toolkits  # type: ignore[import-not-found, no-redef]

BuildError = toolkits.BuildError
PACKAGE = Path(__file__).resolve().parents[1]
ROOT = PACKAGE if (PACKAGE / "csrc").is_dir() else PACKAGE.parent
"""The folder that holds csrc: the package once it is installed, and otherwise the checkout."""
CPU_SOURCES = ["ops/*.cpp", "cpu/**/*.cpp", "module.cpp"]
CUDA_SOURCES = ["cuda/*.cu", "ops/*.cpp"]
FLAGS = ["-std=c++20", "-Icsrc", "-DNDEBUG", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# Fused multiply-add is off, since it would round the distance between friends differently.
HOST_FLAGS = ["-fPIC", "-ffp-contract=off", "-fvisibility=hidden"]
NVCC_FLAGS = [
    "-fmad=false",
    "--extended-lambda",
    "--Werror=cross-execution-space-call",
    "-DUSE_CUDA",
]


def _run(command: Sequence[object]) -> str:
    arguments = [str(word) for word in command]
    if shutil.which(arguments[0]) is None:
        raise BuildError(
            f"torchfof needs a C++20 compiler, and found no {arguments[0]}; name one in CXX"
        )
    result = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=False)
    output = result.stdout + result.stderr
    if result.returncode != 0:
        raise BuildError(f"torchfof did not compile:\n{shlex.join(arguments)}\n{output}")
    return output


@functools.cache
def cache() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(os.environ.get("TORCHFOF_BUILD_CACHE") or f"{home}/torchfof").resolve()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return folder
    print(f"torchfof cannot keep its build in {folder}; set TORCHFOF_BUILD_CACHE", file=sys.stderr)
    folder = Path(tempfile.mkdtemp(prefix="torchfof-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def _torch() -> Path:
    if (folder := toolkits.find_torch()) is None:
        raise BuildError("torchfof is built against PyTorch 2.10 or later; install that first")
    return folder


def _buildable(cuda: toolkits.Toolkit, wanted: list[int]) -> list[int]:
    """Returns the architectures to build, using nvcc's newest for a GPU that is newer still."""
    known = [int(n) for n in re.findall(r"sm_(\d+)", _run([cuda.nvcc, "--list-gpu-code"]))]
    if wanted[0] < min(known):
        raise BuildError(
            f"nvcc {cuda.version} no longer builds for sm_{wanted[0]}; use an older one"
        )
    return sorted({max(n for n in known if n <= number) for number in wanted})


@functools.cache
def _source_digest(path: Path) -> str:
    """Hashes a source and, recursively, the project's headers that it includes."""
    text = path.read_text(encoding="utf-8")
    headers = re.findall(r'^#include "(.*)"', text, re.MULTILINE)
    return _digest(text, *(_source_digest(ROOT / "csrc" / name) for name in headers))


def _digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:20]


@functools.cache
def _cached_output(*command: str) -> str:
    return _run(command)


def _cpu_command() -> list[str]:
    return [*toolkits.CXX, *FLAGS, "-O3", *HOST_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]


def _python_headers(source: Path) -> list[str]:
    return [f"-I{sysconfig.get_path('include')}"] if source.name == "module.cpp" else []


def _input_flags(source: Path) -> list[str]:
    """Names PyTorch's headers and the source, which are kept out of an object file's digest."""
    return ["-isystem", str(_torch() / "include"), "-c", str(source.relative_to(ROOT))]


def _compile(source: Path, command: list[str], cuda: toolkits.Toolkit | None) -> Path:
    cxx = cuda.cxx if cuda else toolkits.CXX
    versions = [_cached_output(*cxx, "--version"), _cached_output(*cxx, "-dumpmachine")]
    versions += [_cached_output(cuda.nvcc, "--version")] if cuda else []
    command = [*command, *_python_headers(source)]
    target = cache() / f"{source.stem}-{_digest(*command, *versions, _source_digest(source))}.o"
    if not target.exists():
        sys.stderr.write(f"Compiling {source.relative_to(ROOT)}{' for CUDA' if cuda else ''}\n")
        with tempfile.TemporaryDirectory(dir=cache()) as folder:
            temporary = Path(folder, "temporary.o")
            nvcc_flags = ["-ccbin", cxx[-1], "--keep", "--keep-dir", folder] if cuda else []
            sys.stderr.write(_run([*command, *nvcc_flags, *_input_flags(source), "-o", temporary]))
            for ptx in Path(folder).glob("*.ptx"):
                ptx.replace(target.with_suffix(".ptx"))
            temporary.replace(target)
    return target


def _sources(patterns: list[str]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(ROOT.glob(f"csrc/{pattern}"))]


def _compile_all(
    patterns: list[str], command: list[str], cuda: toolkits.Toolkit | None
) -> list[Path]:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS") or min(cores or 1, 8))) as pool:
        return list(pool.map(lambda source: _compile(source, command, cuda), _sources(patterns)))


def cuda_objects(cuda: toolkits.Toolkit, wanted: list[int]) -> list[Path]:
    """Compiles the CUDA sources, each with its PTX beside it. A CPU build of PyTorch will do."""
    numbers = _buildable(cuda, wanted)
    # Every architecture is assembled from one PTX. The host code only launches, so -O0 is enough.
    oldest = f"compute_{numbers[0]}"
    codes = ",".join([*(f"sm_{number}" for number in numbers), oldest])
    command = [cuda.nvcc, "-x", "cu", *FLAGS, *NVCC_FLAGS, f"-arch={oldest}", f"-code={codes}"]
    return _compile_all(CUDA_SOURCES, [*command, f"-Xcompiler=-O0,{','.join(HOST_FLAGS)}"], cuda)


def _link(target: Path, cxx: list[str], objects: list[Path], libraries: list[str]) -> None:
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    python = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    extra = [*python, *shlex.split(os.environ.get("LDFLAGS", "")), f"-L{_torch() / 'lib'}"]
    _run([*cxx, "-shared", *objects, *extra, "-ltorch_cpu", *libraries, "-o", temporary])
    temporary.replace(target)


def _build_cuda(target: Path, cuda: toolkits.Toolkit, wanted: list[int]) -> None:
    runtime = ["-ltorch_cuda", *cuda.libraries, "-lcudart_static", "-ldl", "-lrt", "-lpthread"]
    _link(target, cuda.cxx, cuda_objects(cuda, wanted), runtime)


def cached_cuda_library(version: str, wanted: list[int]) -> Path:
    """Returns the library's path without running nvcc, which a compute node may not have."""
    sources = map(_source_digest, _sources(CUDA_SOURCES))
    recipe = Path(__file__).read_text(encoding="utf-8"), sysconfig.get_platform()
    return cache() / f"cuda-{_digest(version.split('.')[0], wanted, *recipe, *sources)}.so"


def build_cuda_once(target: Path, cuda: toolkits.Toolkit, wanted: list[int]) -> None:
    """Builds the CUDA library under a lock, so that one rank builds while the others wait."""
    import fcntl

    with target.with_suffix(".lock").open("w") as lock:
        with contextlib.suppress(OSError):  # without file locks, every rank builds it
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            print(
                f"torchfof is building its CUDA kernels for sm_{', sm_'.join(map(str, wanted))}, "
                f"which takes a few minutes. They are then kept in {cache()}",
                file=sys.stderr,
            )
            _build_cuda(target, cuda, wanted)


def install(package: Path) -> None:
    """Puts the CPU library into the package's folder, and a record for `library.py`.

    TORCHFOF_CUDA=0 rules CUDA out. With 1 the CUDA library is built now, or the install fails.
    """
    if sys.platform == "win32":
        raise BuildError("torchfof needs GCC or Clang; on Windows, install it under WSL")
    if (choice := os.environ.get("TORCHFOF_CUDA")) not in (None, "0", "1"):
        raise BuildError("TORCHFOF_CUDA must be 0 to skip CUDA, 1 to require it, or unset")
    package, suffix = package.resolve(), sysconfig.get_config_var("EXT_SUFFIX")
    package.mkdir(parents=True, exist_ok=True)
    cxx = [shutil.which(toolkits.CXX[0]) or toolkits.CXX[0], *toolkits.CXX[1:]]
    record: dict[str, Any] = {"skipped": choice == "0", "nvcc": toolkits.nvcc_here(), "cxx": cxx}
    (package / f"_cuda{suffix}").unlink(missing_ok=True)
    if choice == "1":
        torch = runpy.run_path(str(_torch() / "version.py"))
        try:
            if torch["cuda"] is None:
                raise toolkits.NoCudaError(f"PyTorch {torch['__version__']} is not a CUDA build")
            cuda = toolkits.toolkit_for(torch["cuda"], record)
        except toolkits.NoCudaError as reason:
            raise BuildError(f"TORCHFOF_CUDA is 1, but {reason}") from None
        wanted = toolkits.architectures()
        _build_cuda(package / f"_cuda{suffix}", cuda, wanted)
        record |= {"cuda": cuda.version, "architectures": _buildable(cuda, wanted)}
    objects = _compile_all(CPU_SOURCES, _cpu_command(), None)
    _link(package / f"_C{suffix}", toolkits.CXX, objects, [])
    (package / "_build.json").write_text(json.dumps(record))


def write_compile_commands(path: Path) -> None:
    """Writes the commands that compile the CPU library, as a Clang compilation database."""
    entries = []
    for source in _sources(CPU_SOURCES):
        arguments = [*_cpu_command(), *_python_headers(source), *_input_flags(source)]
        entries.append({"directory": str(ROOT), "file": str(source), "arguments": arguments})
    path.write_text(json.dumps(entries, indent=2))


if __name__ == "__main__":
    write_compile_commands(ROOT / "compile_commands.json")
