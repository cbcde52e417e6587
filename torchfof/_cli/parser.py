"""The command line. Nothing heavy is imported here."""

import argparse
import math
from pathlib import Path
from typing import Any

from torchfof._version import __version__


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return value


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be 1 or more, not {text}")
    return value


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    return parser


def _add_find(commands: Any) -> None:
    find = _command(commands, "find", "find the haloes of a snapshot and write their catalog")
    find.add_argument(
        "snapshot",
        type=Path,
        help="a file; or any piece, the base name or the folder of a split one",
    )
    find.add_argument(
        "-o", "--output", type=Path, help="the catalog (default: NAME_halos.hdf5 in this folder)"
    )
    find.add_argument(
        "--method",
        choices=["fof", "so"],
        default="fof",
        help="friends-of-friends (default), or bound spherical overdensity",
    )
    length = find.add_mutually_exclusive_group()
    length.add_argument("-b", type=positive, help="linking length in particle spacings (0.2)")
    length.add_argument(
        "--linking-length", type=positive, metavar="L", help="as a length, in the catalog's unit"
    )
    find.add_argument(
        "--min-members", type=count, metavar="N", help="smallest halo kept (fof: 20, others: 25)"
    )
    find.add_argument(
        "--definition", choices=["m200b", "mvir", "m200c", "m500c"], help="for so (m200b)"
    )
    find.add_argument(
        "--no-unbind", action="store_true", default=None, help="for so: keep unbound particles"
    )
    find.add_argument("--plot", type=Path, metavar="PICTURE", help="also draw the haloes")


def _add_demo(commands: Any) -> None:
    demo = _command(
        commands, "demo", "find, differentiate and draw the haloes of a sample snapshot"
    )
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("demo_halos.hdf5"), help="(%(default)s)"
    )
    demo.add_argument("--plot", type=Path, default=Path("demo_halos.png"), help="(%(default)s)")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchfof", description="Exact, fast, differentiable halo finding.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchfof {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_find(commands)
    _add_demo(commands)
    return parser
