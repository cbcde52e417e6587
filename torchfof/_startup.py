"""Starting as the `torchfof` command, which a program that imports the package does not."""

import gc
import importlib
import os.path
import sys
from types import ModuleType


def running_as_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still importing the package of the module that it will run
        return sys.orig_argv[-len(sys.argv)] == "torchfof"
    return os.path.basename(program) == "torchfof"  # noqa: PTH119


def import_for_good(name: str) -> ModuleType:
    """In the command, keeps the garbage collector away from all that an import creates.

    It would walk PyTorch's objects several times on loading and again on exit, and free nothing.
    """
    if not running_as_command():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
