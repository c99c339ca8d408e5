"""Keeps the fuzz targets in step with the code, on seeded input and without a fuzzer."""

import subprocess
from pathlib import Path
from random import Random

import pytest

from fuzz import content, impairment, packets

SCRIPT = Path(__file__).parents[2] / "scripts/fuzz"


@pytest.mark.parametrize(("target", "inputs"), [(packets, 200), (content, 2000), (impairment, 2000)])
def test_random_input_finds_nothing(target, inputs):
    for seed in range(inputs):
        chance = Random(seed)
        # Bytes near zero choose what is usual, and so get further in.
        top = chance.choice((4, 232, 256))
        target.run(bytes(chance.randrange(top if chance.random() < 0.9 else 256) for _ in range(400)))


def test_the_script_names_its_targets_when_given_another():
    done = subprocess.run([SCRIPT, "5", "everything"], capture_output=True, text=True)
    assert done.returncode == 1 and "packets, content, impairment or decoder" in done.stderr
