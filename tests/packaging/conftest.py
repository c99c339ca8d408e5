"""The packages are built once a run, from a copy of the checkout, and shared among xdist's workers."""

import fcntl
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.packaging.tools import ROOT, pip, run


class Packages(NamedTuple):
    checkout: Path
    """A git repository with the files of the working tree that git does not ignore."""
    sdist: Path
    wheel: Path
    wheelhouse: Path
    """Wheels of what mwnc needs to build and to run."""


@pytest.fixture(scope="session")
def packages(tmp_path_factory):
    if not shutil.which("git"):
        pytest.skip("git is missing")
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "packages"
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            shutil.rmtree(folder, ignore_errors=True)
            build(folder)
            (folder / "done").touch()
    (sdist,), (wheel,) = folder.glob("dist/*.tar.gz"), folder.glob("dist/*.whl")
    return Packages(folder / "checkout", sdist, wheel, folder / "wheelhouse")


def build(folder):
    checkout = folder / "checkout"
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    run("git", "init", "-q", checkout)
    git = ("git", *identity, "--git-dir", checkout / ".git", "--work-tree")
    run(*git, ROOT, "add", "--all", cwd=ROOT)
    run(*git, checkout, "commit", "-q", "--no-verify", "-m", "The working tree", cwd=checkout)
    run(*git, checkout, "reset", "-q", "--hard", cwd=checkout)
    # The wheel comes from the sdist, so a file that the sdist lacks is found out.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist", checkout)
    (wheel,) = folder.glob("dist/*.whl")
    pip("download", "--only-binary", ":all:", "--dest", folder / "wheelhouse", wheel, "setuptools>=77")
    (folder / "wheelhouse" / wheel.name).unlink()
