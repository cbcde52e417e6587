"""Where the CUDA kernels come from: the install, the cache, or a build at their first use."""

import json
import os
import subprocess
import sys

import pytest
import torch

import torchfof
from torchfof._ops import compiler, library, toolkits

# Compiles and links by writing its output's name there, and keeps a log beside itself.
TOOL = """#!/bin/sh
case "$*" in
  *--dryrun*) echo "VER_MAJOR__={major} VER_MINOR__=1" >&2;;
  *--list-gpu-code*) echo sm_75 sm_80 sm_86 sm_90 sm_100 sm_120;;
  *" -o "*) for last; do :; done; echo "$last" > "$last"; echo "$*" >> "${{0%/*}}/log";;
esac
"""


class Cluster:
    """A login node's compilers, of which a batch job's PATH knows nothing."""

    def __init__(self, folder, patch):
        self.folder, self.patch = folder, patch
        patch.setenv("TORCHFOF_BUILD_CACHE", str(folder / "cache"))
        for name in ("CUDA_HOME", "CXX", "TORCH_CUDA_ARCH_LIST", "TORCHFOF_CUDA"):
            patch.delenv(name, raising=False)
        patch.delenv("TORCHFOF_CUDA_LIBRARY", raising=False)
        patch.setattr(torch.version, "cuda", "13.0")
        patch.setattr(toolkits, "CXX", ["c++"])
        patch.setattr(compiler, "cache", compiler.cache.__wrapped__)
        self.loaded = []
        patch.setattr(torch.ops, "load_library", self.loaded.append)
        self.load_modules("login", 13)

    def load_modules(self, name, major):
        (self.folder / name).mkdir()
        for tool in ("nvcc", "c++"):
            (self.folder / name / tool).write_text(TOOL.format(major=major))
            (self.folder / name / tool).chmod(0o755)
        self.patch.setenv("PATH", str(self.folder / name))

    def install(self):
        compiler.install(self.folder / "package")
        record = (self.folder / "package/_build.json").read_text()
        self.patch.setattr(library, "_BUILD", json.loads(record))

    def start_job(self, *gpus):
        self.patch.setenv("PATH", os.devnull)
        self.patch.setattr(torch.cuda, "device_count", lambda: len(gpus))
        self.patch.setattr(torch.cuda, "get_device_capability", gpus.__getitem__)

    def first_call(self):
        library.cuda_operators.__wrapped__()

    def compiled(self):
        """The commands since the last look."""
        log = self.folder / "login/log"
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [line for line in lines if " -c " in line]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    return Cluster(tmp_path, monkeypatch)


def test_a_second_install_compiles_nothing(cluster):
    cluster.install()
    assert not [line for line in cluster.compiled() if "-x cu" in line or "csrc/" not in line]
    cluster.install()
    assert cluster.compiled() == []


def test_the_compilation_database_holds_the_commands_of_the_build(cluster):
    cluster.install()
    compiler.write_compile_commands(path := cluster.folder / "compile_commands.json")
    listed = [" ".join(entry["arguments"][1:]) for entry in json.loads(path.read_text())]
    assert listed
    assert sorted(listed) == sorted(line.partition(" -o ")[0] for line in cluster.compiled())


def test_a_change_to_a_header_compiles_what_includes_it(cluster, monkeypatch):
    cluster.install()
    cluster.compiled()
    read = compiler.Path.read_text
    monkeypatch.setattr(
        compiler.Path,
        "read_text",
        lambda path, **k: read(path, **k) + " " * (path.name == "hash.h"),
    )
    monkeypatch.setattr(compiler, "_source_digest", compiler._source_digest.__wrapped__)
    cluster.install()
    assert [line.split()[-3] for line in cluster.compiled()] == ["csrc/ops/finder.cpp"]


@pytest.mark.parametrize(
    ("gpus", "code"),
    [
        ([(12, 0), (12, 0)], "sm_120,compute_120"),
        ([(9, 0), (8, 6)], "sm_86,sm_90,compute_86"),
        ([(14, 0)], "sm_120,compute_120"),
    ],
)
def test_a_job_builds_for_its_gpus_once_with_the_login_nodes_nvcc(cluster, capsys, gpus, code):
    cluster.install()
    cluster.compiled()
    cluster.start_job(*gpus)
    assert torchfof.build_info().cuda_problem is None
    assert cluster.compiled() == []
    cluster.first_call()
    commands = cluster.compiled()
    assert commands
    assert all(f"-code={code} " in line and "login/c++" in line for line in commands)
    assert "building its CUDA kernels" in capsys.readouterr().err

    (cluster.folder / "login/nvcc").unlink()
    cluster.first_call()
    assert cluster.loaded[0] == cluster.loaded[1]
    assert cluster.loaded[0].exists()


def test_an_nvcc_for_another_cuda_gives_way_to_the_installs(cluster):
    cluster.install()
    cluster.start_job((8, 0))
    cluster.load_modules("older", 12)
    assert torchfof.build_info().cuda == "13.1"
    (cluster.folder / "login/nvcc").unlink()
    with pytest.raises(ValueError, match=r"nvcc is for CUDA 12.1 and PyTorch for 13.0"):
        cluster.first_call()


def test_torchfof_cuda_0_rules_cuda_out(cluster, monkeypatch):
    monkeypatch.setenv("TORCHFOF_CUDA", "0")
    cluster.install()
    monkeypatch.delenv("TORCHFOF_CUDA")
    with pytest.raises(ValueError, match="TORCHFOF_CUDA was 0"):
        cluster.first_call()


def test_torchfof_cuda_1_builds_every_generation_or_fails(cluster, monkeypatch):
    monkeypatch.setenv("TORCHFOF_CUDA", "1")
    monkeypatch.setattr(compiler, "_torch", lambda: cluster.folder)
    (cluster.folder / "version.py").write_text("__version__, cuda = '2.13.0', None")
    with pytest.raises(OSError, match="not a CUDA build"):
        cluster.install()
    (cluster.folder / "version.py").write_text("__version__, cuda = '2.13.0', '13.0'")
    cluster.install()
    assert "-code=sm_75,sm_80,sm_90,sm_100,sm_120,compute_75 " in cluster.compiled()[0]
    cluster.start_job((10, 0))
    cluster.first_call()
    assert cluster.loaded[0].name.startswith(f"_cuda.cpython-{sys.version_info.major}")
    assert torchfof.build_info().cuda_architectures == "7.5;8.0;9.0;10.0;12.0+PTX"


def test_the_compiler_loads_by_its_path_without_any_package():
    script = f"import runpy; print(runpy.run_path({compiler.__file__!r})['toolkits'].__name__)"
    assert subprocess.check_output([sys.executable, "-IS", "-c", script]).split() == [b"toolkits"]


def test_the_list_of_architectures_as_pytorch_spells_it(monkeypatch):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "8.6+PTX Hopper;7.5")
    assert toolkits.architectures([120]) == [75, 86, 90]
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "sm80")
    with pytest.raises(OSError, match="must name GPUs"):
        toolkits.architectures()


def test_every_package_is_installed():
    listed = (compiler.ROOT / "pyproject.toml").read_text()
    for marker in compiler.PACKAGE.rglob("__init__.py"):
        assert f'"{".".join(marker.parent.relative_to(compiler.ROOT).parts)}",' in listed
