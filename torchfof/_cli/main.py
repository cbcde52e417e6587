"""Runs a command, and turns its errors and warnings into single lines."""

import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence

from torchfof._cli.parser import make_parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"torchfof: note: {message}", file=sys.stderr)


def _exit_on_signal(number: int, _: object) -> None:
    sys.exit(128 + number)  # unwinds, so that no temporary file stays behind


def main(arguments: Sequence[str] | None = None) -> int:
    parser = make_parser()
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        cure = "; override a key as in training.epochs=5" if options.command == "train" else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{cure}")
    # PyTorch then asks for huge pages; faults on small ones cost as much as many a computation.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    previous = signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            importlib.import_module(f"torchfof._cli.{options.command}").run(options)
    except KeyboardInterrupt:
        print("torchfof: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        no_memory = isinstance(error, MemoryError) or re.search(
            "(out of|allocate) memory", str(error)
        )
        if os.environ.get("TORCHFOF_TRACEBACK") or (
            isinstance(error, RuntimeError) and not no_memory
        ):
            raise
        cure = "; out of memory: `find --memory` or several ranks need less" if no_memory else ""
        print(f"torchfof: error: {error}{cure}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
