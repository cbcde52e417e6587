"""`python -m emulator` is `python` with emulated GPUs, for a script, `-m MODULE` or `-c CODE`.

The folder `tests` must be on Python's path.
"""

import runpy
import sys

import emulator

emulator.install()
flag = sys.argv.pop(1) if sys.argv[1] in ("-m", "-c") else None
del sys.argv[0]
try:
    if flag == "-m":
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    elif flag == "-c":
        exec(sys.argv[0], {"__name__": "__main__"})
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    if fault := emulator.take_fault():
        sys.exit(f"emulated GPU: {fault}")
