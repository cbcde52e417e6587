"""Builds the native libraries; `python native_build.py` does so in place.

Each object file is kept under a digest of all that goes into it, so nothing is compiled twice.
PyTorch's own version is left out of the digest: the stable ABI makes one build serve all from 2.10.
"""

import functools
import hashlib
import importlib.util
import json
import os
import re
import runpy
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

ROOT = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("TORCHFOF_BUILD_CACHE", ROOT / "build/objects")).resolve()
CXX = shlex.split(os.environ.get("CXX", "c++"))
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


def _run(command: Sequence[object]) -> str:
    words = [str(word) for word in command]
    if shutil.which(words[0]) is None:
        sys.exit(f"torchfof needs a C++20 compiler, and {words[0]} was not found; name one in CXX")
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{shlex.join(words)}\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


@functools.cache
def _torch() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        sys.exit("torchfof is built against PyTorch's headers; install PyTorch first")
    return Path(spec.origin).parent


@dataclass(frozen=True)
class Toolkit:
    nvcc: str
    version: str
    libraries: list[str]
    """The linker's flags for its folders."""
    architectures: list[int]
    """Ascending, as in 90 for sm_90."""


def _architectures(nvcc: str) -> list[int]:
    known = {int(number) for number in re.findall(r"sm_(\d+)", _run([nvcc, "--list-gpu-code"]))}
    asked = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    text = asked or " ".join(GENERATIONS)
    for name, versions in (GENERATIONS | OTHER_GENERATIONS).items():
        text = text.replace(name, versions)
    listed = {int(major + minor) for major, minor in re.findall(r"(\d+)\.(\d)", text)}
    if not listed & known:
        raise NoCudaError(f"nvcc knew no GPU in TORCH_CUDA_ARCH_LIST={asked}, as it does 8.0;9.0")
    if asked and listed - known:
        print(f"nvcc does not know sm_{min(listed - known)}; leaving it out", file=sys.stderr)
    return sorted(listed & known)


@functools.cache
def toolkit() -> Toolkit:
    """No GPU need be visible."""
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
    top = re.search(r"^#\$ TOP=(.*)$", report, re.MULTILINE)
    folder = Path(top[1] if top else Path(nvcc).parents[1])
    libraries = [*re.findall(r'-L[^"\s]+', report), f"-L{folder}/lib64", f"-L{folder}/lib"]
    return Toolkit(nvcc, f"{version[1]}.{version[2]}", libraries, _architectures(nvcc))


def _toolkit_for_torch() -> Toolkit:
    if os.environ.get("TORCHFOF_CUDA") == "0":
        raise NoCudaError("TORCHFOF_CUDA was 0")
    torch = runpy.run_path(str(_torch() / "version.py"))
    if torch["cuda"] is None:
        raise NoCudaError(f"PyTorch {torch['__version__']} was not a CUDA build")
    if toolkit().version.split(".")[0] != torch["cuda"].split(".")[0]:
        raise NoCudaError(f"nvcc was for CUDA {toolkit().version} and PyTorch for {torch['cuda']}")
    return toolkit()


@functools.cache
def _source_digest(path: Path) -> str:
    """A digest of a source and of the project's headers that it includes."""
    text = path.read_text()
    headers = re.findall(r'^#include "(.*)"', text, re.MULTILINE)
    return _digest(text, *(_source_digest(ROOT / "csrc" / name) for name in headers))


def _digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:20]


@functools.cache
def _compiler_versions(nvcc: str | None) -> list[str]:
    commands = [
        [*CXX, "--version"],
        [*CXX, "-dumpmachine"],
        *([[nvcc, "--version"]] if nvcc else []),
    ]
    return [_run(command) for command in commands]


def _compile(source: Path, cuda: Toolkit | None) -> Path:
    if cuda is None:
        command = [*CXX, *FLAGS, "-O3", *HOST_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]
        if source.name == "module.cpp":
            command += [
                f"-I{sysconfig.get_path('include')}",
            ]
    else:
        # One PTX, from which every architecture is assembled. The host only launches, so -O0 does.
        oldest = f"compute_{cuda.architectures[0]}"
        codes = ",".join([*(f"sm_{number}" for number in cuda.architectures), oldest])
        command = [cuda.nvcc, "-x", "cu", *FLAGS, *NVCC_FLAGS, f"-arch={oldest}", f"-code={codes}"]
        command += [f"-Xcompiler=-O0,{','.join(HOST_FLAGS)}"]
        command += ["-ccbin", os.environ["CC"]] if "CC" in os.environ else []
    versions = _compiler_versions(cuda and cuda.nvcc)
    target = CACHE / f"{source.stem}-{_digest(*command, *versions, _source_digest(source))}.o"
    if not target.exists():
        sys.stderr.write(f"Compiling {source.relative_to(ROOT)}{' for CUDA' if cuda else ''}\n")
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            command += ["--keep", "--keep-dir", folder] if cuda else []
            made = Path(folder, "made.o")
            headers = ["-isystem", _torch() / "include"]
            sys.stderr.write(_run([*command, *headers, "-c", source.relative_to(ROOT), "-o", made]))
            for ptx in Path(folder).glob("*.ptx"):
                ptx.replace(target.with_suffix(".ptx"))
            made.replace(target)
    return target


def _compile_all(patterns: Iterable[str], cuda: Toolkit | None = None) -> list[Path]:
    sources = [path for pattern in patterns for path in sorted(ROOT.glob(f"csrc/{pattern}"))]
    with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS", os.cpu_count() or 1))) as pool:
        return list(pool.map(lambda source: _compile(source, cuda), sources))


def cpu_objects() -> list[Path]:
    return _compile_all(["ops/*.cpp", "cpu/**/*.cpp", "module.cpp"])


def cuda_objects() -> list[Path]:
    """Each has its PTX beside it. They need PyTorch's headers only, so a CPU build will do."""
    return _compile_all(["cuda/*.cu", "ops/*.cpp"], toolkit())


def _link(target: Path, objects: list[Path], libraries: list[str]) -> None:
    temporary = target.with_name(f".{target.name}.{os.getpid()}")
    python = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    extra = [*python, *shlex.split(os.environ.get("LDFLAGS", "")), f"-L{_torch() / 'lib'}"]
    _run([*CXX, "-shared", *objects, *extra, *libraries, "-o", temporary])
    temporary.replace(target)


def build(package: Path) -> None:
    """Puts the libraries into the package's folder, with a record of what was built.

    TORCHFOF_CUDA=0 skips the CUDA library, and TORCHFOF_CUDA=1 makes it an error not to build it.
    """
    if sys.platform == "win32":
        sys.exit("torchfof needs GCC or Clang; on Windows, install it under WSL")
    if os.environ.get("TORCHFOF_CUDA", "0") not in ("0", "1"):
        sys.exit("TORCHFOF_CUDA must be 0 to skip CUDA, 1 to require it, or unset")
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    for_cpu, for_cuda, record = (
        package.resolve() / name for name in (f"_C{suffix}", f"_cuda{suffix}", "_build.json")
    )
    package.mkdir(parents=True, exist_ok=True)
    try:
        cuda = _toolkit_for_torch()
        runtime = ["-ltorch_cuda", *cuda.libraries, "-lcudart_static", "-ldl", "-lrt", "-lpthread"]
        _link(for_cuda, cuda_objects(), ["-ltorch_cpu", *runtime])
        architectures = ";".join(f"{number / 10}" for number in cuda.architectures)
        built = {"cuda": cuda.version, "architectures": f"{architectures}+PTX"}
    except NoCudaError as reason:
        if os.environ.get("TORCHFOF_CUDA") == "1":
            sys.exit(f"TORCHFOF_CUDA is 1, but {reason}")
        print(f"torchfof is built for the CPU only, because {reason}", file=sys.stderr)
        for_cuda.unlink(missing_ok=True)
        built = {"reason": str(reason)}
    _link(for_cpu, cpu_objects(), ["-ltorch_cpu"])
    record.write_text(json.dumps(built))


if __name__ == "__main__":
    build(ROOT / "torchfof")
