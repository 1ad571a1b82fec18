"""Lists the packages. All else is in pyproject.toml, which cannot search a folder that installs under another name."""

from setuptools import find_packages, setup

kernels = ["fastmatch_kernels", *(f"fastmatch_kernels.{name}" for name in find_packages("kernels"))]
setup(packages=[*find_packages(include=["fastmatch", "fastmatch.*"]), *kernels])
