"""`python -m emulator SCRIPT ...` or `python -m emulator -m MODULE ...`, with emulated GPUs.

The folder `tests` must be on Python's path.
"""

import runpy
import sys

import emulator

emulator.install()
as_module = sys.argv[1] == "-m"
del sys.argv[: 1 + as_module]
try:
    if as_module:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    if fault := emulator.take_fault():
        sys.exit(f"emulated GPU: {fault}")
