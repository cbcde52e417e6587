"""Hands the compiling to native_build.py. The rest of the package is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))
import native_build


class Build(build_ext):  # type: ignore[misc]
    def run(self) -> None:
        native_build.build(Path(self.get_ext_fullpath("torchfof._C")).parent)


setup(ext_modules=[Extension("torchfof._C", sources=[])], cmdclass={"build_ext": Build})
