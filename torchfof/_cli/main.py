"""Runs a command, and turns its errors and warnings into single lines."""

import functools
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from torchfof._cli.parser import make_parser
from torchfof._memory import is_out_of_memory

# What a closed terminal, a scheduler or a limit on CPU time sends to end a job.
ENDING_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU, signal.SIGUSR1, signal.SIGUSR2)
OUT_OF_MEMORY_CURES = {
    "find": "`find --memory` or several ranks need less",
    "track": "several ranks need less",
    "simulate": "lower -n or --mesh-factor",
    "train": "lower training.batch_size or data.crop, or use smaller boxes",
}


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Prints a warning as one line, and only once however many regions raise it."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"torchfof: note: {message}", file=sys.stderr)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turns fatal signals into SystemExit, which removes temporary files. Ignored ones stay so."""
    in_main = threading.current_thread() is threading.main_thread()
    signals = ENDING_SIGNALS if in_main else ()
    handled = [each for each in signals if signal.getsignal(each) == signal.SIG_DFL]

    def unwind(number: int, _: object) -> None:
        for each in handled:  # a hang-up often comes twice, and would cut the cleaning short
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    for number in handled:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _garbage_collector_frozen() -> Iterator[None]:
    """Hides all objects made so far and within the block from the garbage collector.

    It would walk PyTorch's objects several times on import and again on exit, and free nothing.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status. Without `arguments`, it is the program and reads `sys.argv`."""
    parser = make_parser()
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        cure = "; override a key as in training.epochs=5" if options.command == "train" else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{cure}")
    # Huge pages save many page faults. This has an effect only before PyTorch is imported.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    try:
        with _unwinding_on_signals(), warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            with _garbage_collector_frozen() if arguments is None else nullcontext():
                command = importlib.import_module(f"torchfof._cli.{options.command}")
            command.run(options)
    except KeyboardInterrupt:
        print("torchfof: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        no_memory, message = is_out_of_memory(error), str(error)
        if os.environ.get("TORCHFOF_TRACEBACK") or (
            isinstance(error, RuntimeError) and not no_memory
        ):
            raise
        if no_memory:
            cure = OUT_OF_MEMORY_CURES.get(options.command, "use a machine with more")
            message = f"out of memory; {cure} ({' '.join(message.split()) or 'MemoryError'})"
        print(f"torchfof: error: {message}", file=sys.stderr)
        return 1
    return 0
