"""Fails if the working tree refuses a file that a release read, or reads it differently."""

import argparse
import fnmatch
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from torchfof._ops.compiler import cache

from .compare import compare

LAST_RELEASE = "330ebea"
ROOT = Path(__file__).resolve().parents[2]


def _output_of(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout


def installed(revision):
    """The folder that holds a revision's package. It is built once, and kept in the build cache."""
    commit = _output_of("git", "rev-parse", "--verify", f"{revision}^{{commit}}", cwd=ROOT)
    home = cache() / f"release-{commit.decode()[:12]}-{sys.implementation.cache_tag}"
    if not home.exists():
        print(f"Building {revision} in {home}", flush=True)
        with tempfile.TemporaryDirectory(dir=cache()) as source:
            archive = _output_of("git", "archive", revision, cwd=ROOT)
            _output_of("tar", "x", input=archive, cwd=source)
            pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"
            variables = os.environ | {"TORCHFOF_CUDA": "0"}
            _output_of(*pip, "--target", "installed", ".", cwd=source, env=variables)
            Path(source, "installed").rename(home)
    return home


def record_of(home, folders, scratch):
    script, variables = Path(__file__).with_name("record.py"), {"PYTHONPATH": str(home)}
    _output_of(sys.executable, script, home, scratch, *folders, env=os.environ | variables)
    return json.loads((scratch / "record.json").read_text())


def report(release, tree, arrays, corrected):
    """Prints the findings, and returns the exit status."""
    lines = {}
    for finding in compare(release, tree, arrays):
        meant = any(fnmatch.fnmatch(f"{finding.path}: {finding.text}", p) for p in corrected)
        label = "note" if not finding.fails else "corrected" if meant else "FAILED"
        lines.setdefault((label, finding.path, finding.text), []).append(finding.call)
    for (label, path, text), calls in sorted(lines.items(), reverse=True):
        more = f" and {len(calls) - 1} more" if calls[1:] else ""
        print(f"{label} {path}: {text} [{calls[0]}{more}]")
    before, after = (
        sum(any("values" in outcome for outcome in calls.values()) for calls in record.values())
        for record in (release, tree)
    )
    failures = sum(label == "FAILED" for label, _, _ in lines)
    print(f"Of {len(tree)} paths, the release read {before} and the tree {after}.")
    print(f"{failures} failures" if before else "FAILED: there was nothing to compare")
    return int(failures > 0 or not before)


def main():
    parser = argparse.ArgumentParser(".ci/compare-releases", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--release", default=LAST_RELEASE, help="a git revision (%(default)s)")
    parser.add_argument(
        "--corrected",
        action="append",
        default=[],
        metavar="PATTERN",
        help="a difference that is meant, as a wildcard pattern for 'PATH: FINDING'",
    )
    options = parser.parse_args()
    if missing := [folder for folder in options.folders if not folder.is_dir()]:
        parser.error(f"{missing[0]} is no folder")
    folders = [folder.resolve() for folder in options.folders]
    with tempfile.TemporaryDirectory() as scratch:
        homes = installed(options.release), ROOT
        release, tree = (record_of(home, folders, Path(scratch)) for home in homes)
        return report(release, tree, Path(scratch), options.corrected)


if __name__ == "__main__":
    sys.exit(main())
