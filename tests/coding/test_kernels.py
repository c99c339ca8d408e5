import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest

from mwnc_net.coding import MAX_SPAN, _native, crc32c

HERE = Path(__file__).parent
NATIVE = HERE.parents[1] / "mwnc_net" / "coding" / "native"


def test_the_fastest_kernel_is_chosen_and_the_portable_one_is_always_there():
    assert _native.kernel() == _native.kernels()[0]
    assert _native.kernels()[-1] == "portable"


@pytest.mark.skipif(not os.path.exists("/proc/cpuinfo"), reason="no /proc/cpuinfo")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="not x86-64")
def test_each_instruction_set_of_this_cpu_has_its_kernel():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "gfni-avx512": {"gfni", "avx512bw"},
        "gfni-avx2": {"gfni", "avx2"},
        "avx512": {"avx512bw"},
        "avx2": {"avx2"},
        "ssse3": {"ssse3"},
        "portable": set(),
    }
    assert _native.kernels() == [name for name, needed in needs.items() if needed <= flags]


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_kernels_work_in_place_and_stay_in_bounds_with_gfni_emulated(tmp_path):
    emulation = ["-include", HERE / "emulate_gfni.h"] if "avx2" in _native.kernels() else []
    # As one unit, because the compiler takes longer to read the intrinsics than the code.
    sources = [HERE / "check_kernels.c", NATIVE / "crc32c.c", *NATIVE.glob("gf*.c")]
    unit = "".join(f'#include "{source}"\n' for source in sources)
    command = ["cc", "-Og", "-I", NATIVE, *emulation, "-x", "c", "-", "-o", tmp_path / "check"]
    subprocess.run(command, input=unit, text=True, check=True)
    passed = subprocess.check_output([tmp_path / "check"], text=True).split()
    emulated = {f"gfni-{name}" for name in _native.kernels() if name.startswith("avx")}
    assert set(passed) == {*_native.kernels(), *emulated}


def test_checksum_gives_the_values_of_rfc_3720():
    assert crc32c(bytes(32)) == 0x8A9136AA
    assert crc32c(b"\xff" * 32) == 0x62A8AB43
    assert crc32c(bytes(range(32))) == 0x46DD794E


def test_coefficients_are_the_published_splitmix64_outputs_without_zeros():
    words = (0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4)
    assert _native.coefficients(0, 16) == b"".join(word.to_bytes(8, "little") for word in words)
    assert all(0 not in _native.coefficients(slot, MAX_SPAN) for slot in range(100))


@pytest.mark.parametrize(
    ("function", "arguments", "error"),
    [
        (_native.use_kernel, ("abacus",), ValueError),
        (_native.dot, ([], b""), ValueError),
        (_native.dot, ([b"a"], b"\1\2"), ValueError),
        (_native.dot, ([b"a", b"ab"], b"\1\2"), ValueError),
        (_native.dot, ([b"a", "b"], b"\1\2"), TypeError),
        (_native.coefficients, (0, MAX_SPAN + 1), ValueError),
        (_native.coefficients, (0, -1), ValueError),
        (crc32c, ("text",), TypeError),
    ],
)
def test_bad_arguments_are_refused(function, arguments, error):
    with pytest.raises(error):
        function(*arguments)
