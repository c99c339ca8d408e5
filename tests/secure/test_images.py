"""Disk images between real processes."""

import os

from tests.content.helpers import MIB, make_file, make_sparse, noise
from tests.content.test_images import loop_device
from tests.secure.helpers import LOSSY, report

GIB = 1 << 30


def extents(file):
    """The ranges that the file system holds data for. All else reads as zeros."""
    end, size = 0, os.fstat(file.fileno()).st_size
    while end < size:
        try:
            start = os.lseek(file.fileno(), end, os.SEEK_DATA)
        except OSError:  # only a hole is left
            return
        end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
        yield start, end


def assert_equal(one, other):
    assert one.stat().st_size == other.stat().st_size
    with open(one, "rb") as first, open(other, "rb") as second:
        for start, end in {*extents(first), *extents(second)}:
            for at in range(start, end, MIB):
                same = os.pread(first.fileno(), MIB, at) == os.pread(second.fileno(), MIB, at)
                assert same, f"they differ after byte {at}"


def test_a_6_gib_image_holding_50_mib_costs_50_mib_on_the_wire(mwnc, tmp_path):
    pieces = {number * 122 * MIB + 4096 * number: noise(MIB, number) for number in range(50)}
    image = make_sparse(tmp_path / "image", 6 * GIB, pieces)
    copy = make_file(tmp_path / "copy", b"\xff" * 3 * MIB)
    receiver = mwnc.recv("--output", copy, "--overwrite")
    mwnc.send(image, "--rate", "200M", "--report", "send.json").finish()
    receiver.finish()
    sent = report(tmp_path / "send.json")
    # A busy receiver drops packets, and their repair says nothing about holes. Headers take 4%.
    first_time = 1 - sent["repair_packets"] / sent["packets"]
    assert 50 * MIB < sent["wire_bytes"] * first_time < 50 * MIB * 1.06
    assert sent["wire_bytes"] < 100 * MIB and sent["size"] == 6 * GIB
    assert_equal(image, copy)


def test_a_device_is_cloned_over_one_that_held_other_data(mwnc, tmp_path, keys):
    image = make_sparse(tmp_path / "image", 24 * MIB, {512: noise(MIB), 20 * MIB: noise(5000, 1)})
    disk = make_file(tmp_path / "disk", b"\xff" * 25 * MIB)
    with loop_device(image) as source, loop_device(disk) as target:
        receiver = mwnc.recv("--output", target, "--overwrite", *LOSSY, *keys.group, *keys.trust)
        mwnc.send(source, "--rate", "20M", "--report", "send.json", *keys.group, *keys.sign).finish()
        receiver.finish()
    same = disk.read_bytes() == image.read_bytes() + b"\xff" * MIB
    assert same
    assert report(tmp_path / "send.json")["wire_bytes"] < 3 * MIB
