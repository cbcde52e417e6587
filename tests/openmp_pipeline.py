"""Builds and loads the CUDA pipeline for Thrust's OpenMP system (native/thrust_omp.cpp)."""

import ctypes
import functools
import os
import re
import subprocess
import warnings
from contextlib import contextmanager
from pathlib import Path

import torch

from torchfof._ops.shapes import SHAPES

TARGET = "../../build/native/thrust_omp.so"


@functools.cache
def load():
    probe = ["nvcc", "--dryrun", "-E", "-x", "cu", os.devnull]
    report = subprocess.run(probe, capture_output=True, text=True, check=True).stderr
    headers = re.search(r'INCLUDES="-I([^"]+)"', report)[1]
    folder = Path(__file__).parent / "native"
    folders = f"TORCH={Path(torch.__file__).parent}", f"THRUST={headers}/cccl {headers}"
    subprocess.run(["make", "-s", "-C", folder, TARGET, *folders], check=True)
    library = ctypes.CDLL(folder / TARGET)
    library.torchfof_peak_bytes.restype = ctypes.c_int64
    return library


def peak_bytes():
    """Of the last operator that it ran."""
    return load().torchfof_peak_bytes()


@contextmanager
def in_place_of_cpu():
    load()
    library = torch.library.Library("torchfof", "IMPL")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in SHAPES:
            library.impl(name, getattr(torch.ops.torchfof_omp, name), "CPU", allow_override=True)
    try:
        yield
    finally:
        library._destroy()
