"""Find the packages. pyproject.toml cannot do so under folders that install by another name."""

from setuptools import find_packages, setup

FOLDERS = {"mpcd": "mpcd", "mpcd_adapters": "adapters", "mpcd_config": "config"}

setup(
    package_dir=FOLDERS,
    packages=[
        package
        for name, folder in FOLDERS.items()
        for package in (name, *(f"{name}.{inner}" for inner in find_packages(folder)))
    ],
)
