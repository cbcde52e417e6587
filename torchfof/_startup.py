"""Tells the `torchfof` command from a program that imports the package."""

import os.path
import sys


def running_as_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still importing the package of the module that it will run
        return sys.orig_argv[-len(sys.argv)] == "torchfof"
    return os.path.basename(program) == "torchfof"  # noqa: PTH119
