"""Hands the compiling to torchfof/_ops/compiler.py. The rest is in pyproject.toml."""

import importlib.util
import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent
spec = importlib.util.spec_from_file_location("compiler", ROOT / "torchfof/_ops/compiler.py")
assert spec is not None
assert spec.loader is not None
compiler = importlib.util.module_from_spec(spec)
spec.loader.exec_module(compiler)


class Build(build_ext):  # type: ignore[misc]
    def run(self) -> None:
        package = Path(self.get_ext_fullpath("torchfof._C")).parent
        try:
            compiler.install(package)
        except compiler.BuildError as error:
            sys.exit(str(error))
        if not self.inplace:  # for the CUDA kernels, which are built at their first use
            shutil.rmtree(package / "csrc", ignore_errors=True)
            shutil.copytree(ROOT / "csrc", package / "csrc")


setup(
    ext_modules=[Extension("torchfof._C", sources=[])],
    cmdclass={"build_ext": Build},
    # The user's own PyTorch spares pip several gigabytes in an environment of the build's own.
    setup_requires=[] if compiler.toolkits.find_torch() else ["torch>=2.10"],
)
