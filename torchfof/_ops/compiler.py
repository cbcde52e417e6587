"""Compiles the native libraries: at install, or for CUDA at the first call on a GPU.

Each object file is kept under a digest of all that goes into it, so nothing is compiled twice.
PyTorch's own version is left out of the digest: the stable ABI makes one build serve all from 2.10.
setup.py loads this file by its path, so it imports the standard library alone.
"""

import atexit
import contextlib
import functools
import hashlib
import importlib.util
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
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1]
ROOT = PACKAGE if (PACKAGE / "csrc").is_dir() else PACKAGE.parent
"""The folder of csrc: the package once it is installed, and otherwise the checkout."""
CXX = shlex.split(os.environ.get("CXX", "c++"))
CUDA_SOURCES = ["cuda/*.cu", "ops/*.cpp"]
FLAGS = ["-std=c++20", "-Icsrc", "-DNDEBUG", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# The definition of a link forbids fused multiply-add.
HOST_FLAGS = ["-fPIC", "-ffp-contract=off", "-fvisibility=hidden"]
NVCC_FLAGS = [
    "-fmad=false",
    "--extended-lambda",
    "--Werror=cross-execution-space-call",
    "-DUSE_CUDA",
]
# A GPU also runs the code for an earlier minor version. Any newer one compiles the PTX.
GENERATIONS = {"Turing": "7.5", "Ampere": "8.0", "Hopper": "9.0", "Blackwell": "10.0 12.0"}
OTHER_GENERATIONS = {"Pascal": "6.0", "Volta": "7.0", "Ada": "8.9"}


class NoCudaError(Exception):
    """Says why the CUDA library cannot be built."""


class BuildError(OSError):
    """A compiler is missing, or failed."""


def _run(command: Sequence[object]) -> str:
    words = [str(word) for word in command]
    if shutil.which(words[0]) is None:
        raise BuildError(
            f"torchfof needs a C++20 compiler, and found no {words[0]}; name one in CXX"
        )
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BuildError(
            f"torchfof did not compile:\n{shlex.join(words)}\n{done.stdout}{done.stderr}"
        )
    return done.stdout + done.stderr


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


def find_torch() -> Path | None:
    """PyTorch 2.10 or later, also the user's own while pip hides it from a build."""
    spec = importlib.util.find_spec("torch")
    folders = [Path(spec.origin).parent] if spec and spec.origin else []
    for folder in [*folders, Path(sysconfig.get_path("platlib"), "torch")]:
        if (folder / "version.py").exists():
            version = runpy.run_path(str(folder / "version.py"))["__version__"]
            if [int(number) for number in re.findall(r"\d+", version)[:2]] >= [2, 10]:
                return folder
    return None


@functools.cache
def _torch() -> Path:
    if (folder := find_torch()) is None:
        raise BuildError("torchfof is built against PyTorch 2.10 or later; install that first")
    return folder


@dataclass(frozen=True)
class Toolkit:
    nvcc: str
    version: str
    libraries: list[str]
    """The linker's flags for its folders."""
    cxx: list[str]


def _nvcc_here() -> str | None:
    home = os.environ.get("CUDA_HOME")
    return shutil.which(f"{home}/bin/nvcc" if home else "nvcc")


def toolkit(nvcc: str | None = None, cxx: list[str] = CXX) -> Toolkit:
    """By default that of CUDA_HOME or the PATH. No GPU need be visible."""
    if (nvcc := nvcc or _nvcc_here()) is None:
        home = os.environ.get("CUDA_HOME")
        raise NoCudaError(f"nvcc is not {f'in {home}/bin' if home else 'on the PATH'}")
    cxx = [shutil.which(cxx[0]) or cxx[0], *cxx[1:]]
    # nvcc may be a wrapper script, so its own path does not give the toolkit away.
    probe = [nvcc, "-ccbin", cxx[-1], "--dryrun", "-E", "-x", "cu", os.devnull]
    report = subprocess.run(probe, capture_output=True, text=True, check=False).stderr
    version = re.search(r"VER_MAJOR__=(\d+).*?VER_MINOR__=(\d+)", report)
    if version is None:
        raise NoCudaError(f"{nvcc} does not run: {report.strip()[-200:]}")
    top = re.search(r"^#\$ TOP=(.*)$", report, re.MULTILINE)
    folder = Path(top[1] if top else Path(nvcc).parents[1])
    libraries = [*re.findall(r'-L[^"\s]+', report), f"-L{folder}/lib64", f"-L{folder}/lib"]
    return Toolkit(nvcc, f"{version[1]}.{version[2]}", libraries, cxx)


def toolkit_for(cuda: str, record: dict[str, Any]) -> Toolkit:
    """One for this CUDA version: at hand, or else the one at hand when torchfof was installed.

    A batch job often lacks the modules that were loaded on the login node.
    """
    cxx = CXX if "CXX" in os.environ or not shutil.which(record["cxx"][0]) else record["cxx"]
    known = [nvcc for nvcc in (_nvcc_here(), record["nvcc"]) if nvcc and shutil.which(nvcc)]
    for nvcc in known or [None]:
        if (found := toolkit(nvcc, cxx)).version.split(".")[0] == cuda.split(".")[0]:
            return found
    raise NoCudaError(f"nvcc is for CUDA {found.version} and PyTorch for {cuda}")


def architectures(visible: Iterable[int] = ()) -> list[int]:
    """As in 90 for sm_90: those of TORCH_CUDA_ARCH_LIST, the visible GPUs, or all generations."""
    asked = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    text = asked or " ".join(f"{number / 10}" for number in visible) or " ".join(GENERATIONS)
    for name, versions in (GENERATIONS | OTHER_GENERATIONS).items():
        text = text.replace(name, versions)
    if not (listed := re.findall(r"(\d+)\.(\d)", text)):
        raise BuildError(f"TORCH_CUDA_ARCH_LIST must name GPUs as in 8.0;9.0, not as in {asked}")
    return sorted({int(major + minor) for major, minor in listed})


def _known_to(cuda: Toolkit, wanted: list[int]) -> list[int]:
    """For a GPU that is newer than nvcc, the newest that it knows."""
    known = [int(n) for n in re.findall(r"sm_(\d+)", _run([cuda.nvcc, "--list-gpu-code"]))]
    if wanted[0] < min(known):
        raise BuildError(
            f"nvcc {cuda.version} no longer builds for sm_{wanted[0]}; use an older one"
        )
    return sorted({max(n for n in known if n <= number) for number in wanted})


@functools.cache
def _source_digest(path: Path) -> str:
    """A digest of a source and of the project's headers that it includes."""
    text = path.read_text(encoding="utf-8")
    headers = re.findall(r'^#include "(.*)"', text, re.MULTILINE)
    return _digest(text, *(_source_digest(ROOT / "csrc" / name) for name in headers))


def _digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:20]


@functools.cache
def _answer(*command: str) -> str:
    return _run(command)


def _compile(source: Path, command: list[str], cuda: Toolkit | None) -> Path:
    cxx = cuda.cxx if cuda else CXX
    versions = [_answer(*cxx, "--version"), _answer(*cxx, "-dumpmachine")]
    versions += [_answer(cuda.nvcc, "--version")] if cuda else []
    if source.name == "module.cpp":
        command = [*command, f"-I{sysconfig.get_path('include')}"]
    target = cache() / f"{source.stem}-{_digest(*command, *versions, _source_digest(source))}.o"
    if not target.exists():
        sys.stderr.write(f"Compiling {source.relative_to(ROOT)}{' for CUDA' if cuda else ''}\n")
        with tempfile.TemporaryDirectory(dir=cache()) as folder:
            made = Path(folder, "made.o")
            for_nvcc = ["-ccbin", cxx[-1], "--keep", "--keep-dir", folder] if cuda else []
            files = ["-isystem", _torch() / "include", "-c", source.relative_to(ROOT), "-o", made]
            sys.stderr.write(_run([*command, *for_nvcc, *files]))
            for ptx in Path(folder).glob("*.ptx"):
                ptx.replace(target.with_suffix(".ptx"))
            made.replace(target)
    return target


def _sources(patterns: list[str]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(ROOT.glob(f"csrc/{pattern}"))]


def _compile_all(patterns: list[str], command: list[str], cuda: Toolkit | None) -> list[Path]:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS") or min(cores or 1, 8))) as pool:
        return list(pool.map(lambda source: _compile(source, command, cuda), _sources(patterns)))


def cuda_objects(cuda: Toolkit, wanted: list[int]) -> list[Path]:
    """Each has its PTX beside it. They need PyTorch's headers only, so a CPU build will do."""
    numbers = _known_to(cuda, wanted)
    # One PTX, from which every architecture is assembled. The host only launches, so -O0 does.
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


def _build_cuda(target: Path, cuda: Toolkit, wanted: list[int]) -> None:
    runtime = ["-ltorch_cuda", *cuda.libraries, "-lcudart_static", "-ldl", "-lrt", "-lpthread"]
    _link(target, cuda.cxx, cuda_objects(cuda, wanted), runtime)


def cached_cuda_library(version: str, wanted: list[int]) -> Path:
    """Named without asking nvcc, so that a node which has none still finds it."""
    sources = map(_source_digest, _sources(CUDA_SOURCES))
    recipe = Path(__file__).read_text(encoding="utf-8"), sysconfig.get_platform()
    return cache() / f"cuda-{_digest(version.split('.')[0], wanted, *recipe, *sources)}.so"


def build_cuda_once(target: Path, cuda: Toolkit, wanted: list[int]) -> None:
    """Of several ranks, one builds and the others wait."""
    import fcntl

    with target.with_suffix(".lock").open("w") as lock:
        with contextlib.suppress(OSError):  # where files cannot be locked, each builds the same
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

    TORCHFOF_CUDA=0 rules CUDA out. With 1 its library is built now, and not to is an error.
    """
    if sys.platform == "win32":
        raise BuildError("torchfof needs GCC or Clang; on Windows, install it under WSL")
    if (choice := os.environ.get("TORCHFOF_CUDA")) not in (None, "0", "1"):
        raise BuildError("TORCHFOF_CUDA must be 0 to skip CUDA, 1 to require it, or unset")
    package, suffix = package.resolve(), sysconfig.get_config_var("EXT_SUFFIX")
    package.mkdir(parents=True, exist_ok=True)
    cxx = [shutil.which(CXX[0]) or CXX[0], *CXX[1:]]
    record: dict[str, Any] = {"skipped": choice == "0", "nvcc": _nvcc_here(), "cxx": cxx}
    (package / f"_cuda{suffix}").unlink(missing_ok=True)
    if choice == "1":
        torch = runpy.run_path(str(_torch() / "version.py"))
        try:
            if torch["cuda"] is None:
                raise NoCudaError(f"PyTorch {torch['__version__']} is not a CUDA build")
            cuda = toolkit_for(torch["cuda"], record)
        except NoCudaError as reason:
            raise BuildError(f"TORCHFOF_CUDA is 1, but {reason}") from None
        _build_cuda(package / f"_cuda{suffix}", cuda, architectures())
        record |= {"cuda": cuda.version, "architectures": _known_to(cuda, architectures())}
    command = [*CXX, *FLAGS, "-O3", *HOST_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]
    objects = _compile_all(["ops/*.cpp", "cpu/**/*.cpp", "module.cpp"], command, None)
    _link(package / f"_C{suffix}", CXX, objects, [])
    (package / "_build.json").write_text(json.dumps(record))
