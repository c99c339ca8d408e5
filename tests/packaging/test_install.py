import re
import shutil
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import pytest

from mwnc_net import __version__
from tests.packaging.tools import ROOT, pip, run

pytestmark = pytest.mark.timeout(600)


def install(packages, what, folder, **options):
    """Into a new environment, which has no way to an index or to this checkout."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    offline = ("--no-index", "--find-links", packages.wheelhouse, "--no-cache-dir", "--no-compile")
    return pip("--python", folder / "bin/python", "install", *offline, what, **options)


@pytest.fixture(scope="module")
def installed(packages, tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    install(packages, packages.wheel, folder, env={"CC": "no-such-compiler"})
    return folder


def check_demo(venv):
    home = run(venv / "bin/python", "-c", "import mwnc_net; print(mwnc_net.__file__)").stdout
    assert Path(home.strip()).is_relative_to(venv)
    assert "4 of 4 copies match the original." in run(venv / "bin/mwnc", "demo").stdout


@pytest.mark.parametrize("origin", ["sdist", "git"])
def test_the_demo_passes_when_built_from_source(packages, origin, tmp_path):
    what = packages.sdist if origin == "sdist" else f"git+{packages.checkout.as_uri()}"
    install(packages, what, tmp_path / "venv")
    check_demo(tmp_path / "venv")


@pytest.mark.xdist_group("wheel")
class TestInstalledWheel:
    def test_the_demo_passes(self, installed):
        check_demo(installed)

    def test_the_version_names_the_kernel(self, installed):
        shown = run(installed / "bin/mwnc", "--version").stdout
        assert re.fullmatch(rf"mwnc {re.escape(__version__)} \(kernel \S+\)\n", shown)

    def test_every_command_loads_without_the_extras(self, installed):
        check = "from mwnc_net.cli import COMMANDS, app; app.build(list(COMMANDS)); from mwnc_net import *"
        run(installed / "bin/python", "-c", check)

    @pytest.mark.skipif(not shutil.which("bash"), reason="bash is missing")
    @pytest.mark.parametrize(
        ("line", "offered"),
        [
            ("mwnc se", ["send", "serve"]),
            ("mwnc recv --over", ["--overwrite"]),
            ("mwnc send --coding d", ["dense"]),
        ],
    )
    def test_bash_completes(self, installed, line, offered):
        script = f"""
            PATH={installed}/bin:$PATH
            eval "$(mwnc --show-completion)"
            COMP_WORDS=({line}) COMP_CWORD={line.count(" ")}
            $(complete -p mwnc | sed 's/.*-F //')
            echo "${{COMPREPLY[@]}}"
        """
        assert run("bash", "-c", script).stdout.split() == offered

    def test_a_type_checker_sees_the_api(self, installed, tmp_path):
        (tmp_path / "user.py").write_text(
            "import mwnc_net\n"
            "async def size() -> int:\n"
            "    return (await mwnc_net.send('a', mwnc_net.SendOptions(wait='two'))).size\n"
        )
        mypy = (sys.executable, "-m", "mypy", "--strict", "--python-executable", installed / "bin/python")
        report = run(*mypy, "user.py", cwd=tmp_path, check=False).stdout
        assert 'Argument "wait" to "SendOptions" has incompatible type' in report
        assert "Found 1 error" in report


def test_the_wheel_serves_every_python_from_3_11_and_holds_only_the_package(packages):
    assert "-cp311-abi3-" in packages.wheel.name
    with zipfile.ZipFile(packages.wheel) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    sources = [path.relative_to(packages.checkout) for path in packages.checkout.glob("mwnc_net/**/*.*")]
    expected = {str(path) for path in sources if path.suffix in (".py", ".pyi")} | {"mwnc_net/py.typed"}
    assert names == expected | {
        f"{path.parents[1]}/_native.abi3.so" for path in sources if path.suffix == ".c"
    }


def test_the_sdist_holds_every_file_that_builds_and_tests_need(packages):
    with tarfile.open(packages.sdist) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    tracked = run("git", "ls-files", cwd=packages.checkout).stdout.splitlines()
    needed = ("mwnc_net/", "tests/", "scripts/", "docs/", "packaging/", "Dockerfile", "docker-compose.yml")
    assert {name for name in tracked if name.startswith(needed)} <= names
    assert not [name for name in names if name.endswith((".so", ".pyc"))]


def test_without_a_compiler_pip_says_what_to_install(packages, tmp_path):
    done = install(packages, packages.sdist, tmp_path / "venv", env={"CC": "no-such-compiler"}, check=False)
    assert done.returncode != 0
    assert "mwnc needs a C compiler" in done.stdout
    assert "apt-get install gcc" in done.stdout


def test_without_python_headers_the_build_says_what_to_install(tmp_path):
    blind = tmp_path / "cc"
    blind.write_text(
        '#!/bin/sh\nfor word; do shift; case $word in -I*) ;; *) set -- "$@" "$word" ;; esac; done\n'
        f'exec {sysconfig.get_config_var("CC")} "$@"\n'
    )
    blind.chmod(0o755)
    build = ("build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path)
    done = run(sys.executable, "setup.py", "-q", *build, cwd=ROOT, env={"CC": str(blind)}, check=False)
    assert done.returncode != 0
    assert "Python.h is missing" in done.stdout
    assert "apt-get install python3-dev" in done.stdout
