"""Registers and spills of each CUDA kernel, from ptxas. It needs nvcc, and no GPU."""

import functools
import os
import re
import subprocess
from argparse import Namespace
from collections import defaultdict
from pathlib import Path

from benchmarks.measure import print_table
from torchfof._ops import compiler, toolkits

SOURCES = Path(__file__).parents[1] / "csrc"
ENTRY = re.compile(
    r"Compiling entry function '(\w+)' for '(\w+)'.*?"
    r"(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


def pipeline_step(symbol: str) -> str:
    """The function that launches a kernel, out of its mangled name."""
    for found in re.finditer(r"8torchfof(\d+)|NS\w{0,2}_(\d+)", symbol):
        name = symbol[found.end() :][: int(found[1] or found[2])]
        if re.fullmatch(r"[a-z]+(_[a-z]+)*", name) and any(
            f" {name}(" in text for text in _texts()
        ):
            return name
    return "CUB"


@functools.cache
def _texts() -> list[str]:
    return [path.read_text() for path in SOURCES.rglob("*.h")]


def report(log: str) -> None:
    kernels: dict[str, dict[str, list[tuple[int, ...]]]] = defaultdict(lambda: defaultdict(list))
    for symbol, architecture, *numbers in ENTRY.findall(log):
        kernels[pipeline_step(symbol)][architecture].append(tuple(map(int, numbers)))
    rows = []
    for name, found in sorted(kernels.items()):
        registers = [
            ", ".join(map(str, sorted({k[2] for k in found[arch]}))) for arch in ("sm_80", "sm_90")
        ]
        stack, spills, _ = map(max, zip(*found["sm_80"], *found["sm_90"], strict=True))
        rows.append([f"`{name}`", len(found["sm_80"]), *registers, spills, stack])
    header = [
        "Launched by",
        "Kernels",
        "Registers, sm_80",
        "sm_90",
        "Most bytes spilled",
        "Most stack",
    ]
    print_table("ptxas", header, rows)


def run(options: Namespace) -> None:
    """Assembles the PTX from which the library is made."""
    log = ""
    for path in compiler.cuda_objects(toolkits.toolkit(), toolkits.architectures([75])):
        for number in (80, 90):
            command = [toolkits.toolkit().nvcc, "-cubin", f"-arch=sm_{number}", "-Xptxas=-v"]
            command += ["-fmad=false", str(path.with_suffix(".ptx")), "-o", os.devnull]
            log += subprocess.run(command, check=True, capture_output=True, text=True).stderr
    report(log)
