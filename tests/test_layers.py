"""Imports run the way that docs/architecture.md draws them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
ARROWS = re.search(r"^    (.*→.*)$", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)[1]
STEPS = [step.split(", ") for step in ARROWS.split(" → ")]
DEPTH = {name: depth for depth, names in enumerate(STEPS) for name in names}
IMPORT = re.compile(r"^\s*(?:from torchfof(?:\.| import )|import torchfof\b\.?)(\w*)", re.MULTILINE)


def test_python_imports_only_what_lies_deeper():
    """The package's few loose modules lie deepest of all."""
    loose = {path.stem for path in ROOT.glob("torchfof/_[!_]*.py*")}
    depth = dict.fromkeys(loose, len(STEPS)) | DEPTH
    seen = set()
    for path in [*ROOT.glob("torchfof/**/*.py"), *ROOT.glob("training/*.py")]:
        own = path.relative_to(ROOT).with_suffix("").parts[path.parent != ROOT / "training"]
        if own not in ("__init__", "__main__"):
            seen.add(own)
            for other in set(IMPORT.findall(path.read_text())) - {own}:
                assert depth.get(other, -1) > depth[own], f"{path} imports torchfof.{other}"
    assert seen >= set(DEPTH) - {"csrc"}


def test_snapshot_files_know_nothing_of_catalog_files():
    paths = [*ROOT.glob("torchfof/_io/*.py"), *ROOT.glob("torchfof/_io/snapshots/**/*.py")]
    assert len(paths) > 20
    assert [path.name for path in paths if "_io.catalogs" in path.read_text()] == []


def test_kernels_know_nothing_of_pytorch():
    outside = set(ROOT.glob("csrc/*/**/*.*")) - set(ROOT.glob("csrc/ops/*"))
    knowing = {p.name for p in outside if re.search(r'#include (<torch|"ops)/', p.read_text())}
    assert knowing == {"threads.cpp"}  # which borrows its pool
