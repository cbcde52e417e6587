"""The entry point of the `torchfof` command.

It lies outside the package because `torchfof/__init__.py` imports PyTorch and every finder, which
takes seconds. The command imports what it needs after it has parsed its arguments.
"""

import importlib.util
import sys


def main() -> int:
    # Register the package without running its __init__.py. Its modules then import as usual.
    spec = importlib.util.find_spec("torchfof")
    assert spec is not None
    sys.modules.setdefault("torchfof", importlib.util.module_from_spec(spec))
    from torchfof._cli.main import main as run_command

    return run_command()
