"""The parser of the command line. It imports no PyTorch, so that `--help` answers at once."""

import argparse
import functools
from pathlib import Path
from typing import Any

from torchfof._data.flags import Flag, box, count, positive, size, types, whole
from torchfof._finders.registry import (
    DEFINITION,
    FINDERS,
    LENGTH,
    SOFTENING,
    WEIGHTS,
    B,
    methods_by_flag,
)
from torchfof._version import __version__


def _command(
    commands: Any, name: str, summary: str, device: bool = True
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
    )
    if device:
        parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    return parser


def _add_reading(parser: argparse.ArgumentParser, one_time: bool = True) -> None:
    add = parser.add_argument_group("reading a snapshot").add_argument
    linked = "GADGET's particle types to link (1: dark matter)"
    add("--types", type=types, metavar="T,T", help=linked)
    units = ["Mpc/h", "kpc/h", "Mpc", "kpc", "as-is"]
    add(
        "--length-unit", choices=units, help="the file's, if it states none; as-is converts nothing"
    )
    per_axis = "in the file's unit; or per axis, as in 50,50,open"
    add("--box-size", type=box, metavar="L", help=per_axis)
    add("--omega-matter", type=positive, metavar="OMEGA", help="for a file that states none")
    if one_time:
        add("--scale-factor", type=positive, metavar="A", help="for a file that states none")


def _add_flag(parser: Any, flag: Flag, prefix: str = "") -> None:
    """Adds a finder's flag. Its value is None unless it is given, so the finder's default holds."""
    add = functools.partial(parser.add_argument, flag.name, dest=flag.keyword, default=None)
    if flag.parse is None:
        add(help=prefix + flag.help, action="store_false")
    else:
        add(help=prefix + flag.help, type=flag.parse, metavar=flag.metavar)


def _add_properties_and_attach(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--properties", action="store_true", help="also measure M200c, Vmax, spins, shapes, ...")
    add("--attach", type=types, metavar="T,T", help="types that join their nearest linked particle")


def _add_find(commands: Any) -> None:
    find = _command(commands, "find", "find the haloes of a snapshot and write their catalog")
    add = find.add_argument
    forms = "a file; or any piece, the base name or the folder of a split one"
    add("snapshot", type=Path, help=forms)
    add("-o", "--output", type=Path, help="the catalog (default: NAME_halos.hdf5 in this folder)")
    titles = "; ".join(f"{name}: {finder.title.lower()}" for name, finder in FINDERS.items())
    add("--method", choices=FINDERS, default="fof", help=f"{titles} (default: %(default)s)")
    defaults = "; ".join(f"{name}: {finder.min_members}" for name, finder in FINDERS.items())
    add("--min-members", type=count, metavar="N", help=f"smallest halo kept ({defaults})")
    length = find.add_mutually_exclusive_group()
    for flag, methods in methods_by_flag().items():
        _add_flag(length if flag in (B, LENGTH) else find, flag, f"for {', '.join(methods)}: ")
    _add_properties_and_attach(find)
    add("--memory", type=size, metavar="SIZE", help="stay within, say, 2GiB by working from disk")
    add("--plot", type=Path, metavar="PICTURE", help="also draw the haloes and their mass function")
    _add_reading(find)


def _add_track(commands: Any) -> None:
    track = _command(commands, "track", "follow haloes through a run's snapshots, or resume")
    add = track.add_argument
    add(
        "snapshots",
        type=Path,
        nargs="+",
        metavar="snapshot",
        help="one for each time, in any order",
    )
    add("-o", "--output", type=Path, default=Path("tracks"), help="a folder (%(default)s)")
    add("--min-members", type=count, default=20, metavar="N", help="of a halo (%(default)s)")
    add("-b", type=positive, default=0.2, help="linking length in particle spacings (%(default)s)")
    _add_flag(track, SOFTENING)
    add(
        "--orphans", action="store_true", help="list disrupted haloes, by their most bound particle"
    )
    _add_properties_and_attach(track)
    _add_reading(track, one_time=False)
    track.set_defaults(scale_factor=None)


def _add_export(commands: Any) -> None:
    export = _command(commands, "export", "convert a catalog for other tools", device=False)
    add = export.add_argument
    add("catalog", type=Path, help="from `torchfof find`, GADGET-4, AREPO or ROCKSTAR")
    kinds = "NAME.0.hdf5 for yt, SNAPSHOT.grp for pynbody, NAME.csv, NAME.fits, "
    kinds += "or ROCKSTAR's out_N.list or halos_N.0.bin"
    add("outputs", type=Path, nargs="+", metavar="output", help=kinds)


def _add_trees(commands: Any) -> None:
    add = _command(commands, "trees", "link a run's catalogs into merger trees").add_argument
    add("catalogs", type=Path, nargs="+", metavar="catalog", help="one for each time, in any order")
    add("-o", "--output", type=Path, default=Path("trees"), help="a folder for ytree (%(default)s)")


def _add_demo(commands: Any) -> None:
    add = _command(commands, "demo", "find, differentiate and draw a sample's haloes").add_argument
    add("-o", "--output", type=Path, default=Path("demo_halos.hdf5"), help="(%(default)s)")
    add("--plot", type=Path, default=Path("demo_halos.png"), help="(%(default)s)")


def _add_simulate(commands: Any) -> None:
    simulate = _command(commands, "simulate", "run a particle-mesh simulation to a snapshot")
    add = simulate.add_argument
    add("-o", "--output", type=Path, default=Path("simulation.hdf5"), help="(%(default)s)")
    add("-n", "--particles", type=count, help="along each axis (64)")
    add("--box-size", type=positive, default=128.0, help="in Mpc/h (%(default)s)")
    add("--seed", type=whole, help="of the phases (0)")
    add(
        "--noise", type=Path, metavar="NPY", help="white noise [n, n, n], in place of -n and --seed"
    )
    add("--sigma8", type=positive, help="(0.8, or that of the table)")
    cosmology = {"omega-matter": 0.3, "omega-baryon": 0.05, "h": 0.7, "n-s": 0.96}
    for name, default in (cosmology | {"scale-factor": 1.0}).items():
        add(f"--{name}", type=positive, default=default, help="(%(default)s)")
    add("--power", type=Path, metavar="TABLE", help="k [h/Mpc] and linear P(k) at z = 0, as text")
    add("--steps", type=whole, default=10, help="0 is 2LPT alone (%(default)s)")
    add("--mesh-factor", type=count, default=2, help="force cells a spacing (%(default)s)")


def _add_train(commands: Any) -> None:
    add = _command(commands, "train", "train a classifier, or resume", device=False).add_argument
    add("config", help="a YAML file, or a shipped one: quick, m200b, mvir or paper")
    add("overrides", nargs="*", metavar="KEY=VALUE", help="as in training.epochs=5")


def _add_evaluate(commands: Any) -> None:
    evaluate = _command(commands, "evaluate", "score a classifier, FoF and SO against labels")
    add = evaluate.add_argument
    add("snapshots", type=Path, nargs="+", metavar="snapshot")
    add("-o", "--output", type=Path, default=Path("evaluation"), help="a folder (%(default)s)")
    sources = "for each snapshot: a labels file, ROCKSTAR's halos_*.bin, or so (default: beside it)"
    add("--labels", nargs="+", metavar="L", help=sources)
    twins = "for each snapshot of a cheap run: the full run with its phases, whose labels count"
    add("--twin", type=Path, nargs="+", metavar="FILE", help=twins)
    _add_flag(evaluate, DEFINITION)
    _add_flag(evaluate, WEIGHTS)
    _add_reading(evaluate)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchfof", description="Exact, fast, differentiable halo finding.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchfof {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_find(commands)
    _add_track(commands)
    _add_trees(commands)
    _add_export(commands)
    _add_demo(commands)
    _add_simulate(commands)
    _add_train(commands)
    _add_evaluate(commands)
    _command(commands, "check", "test every operator, time fof, and print a report")
    return parser
