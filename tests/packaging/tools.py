import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def environment(**extra):
    """Without the variables that would show a child this checkout, or change what mwnc and Compose do."""
    hidden = ("MWNC_", "COMPOSE_", "PYTHONPATH", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    return {name: value for name, value in os.environ.items() if not name.startswith(hidden)} | extra


def run(*command, cwd="/", env=None, check=True):
    """`stdout` of the result has both streams."""
    done = subprocess.run(
        [str(word) for word in command],
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    assert not (check and done.returncode), f"{done.args} exited {done.returncode}:\n{done.stdout}"
    return done


def pip(*arguments, **options):
    return run(sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments, **options)
