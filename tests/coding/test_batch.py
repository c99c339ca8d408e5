import sys

import pytest

from mwnc_net.coding import Batch

DATAGRAMS = [b"one", b"", b"three", b"four"]


def test_it_joins_bytes_and_batches_and_reads_as_a_list():
    batch = Batch([DATAGRAMS[0], Batch(DATAGRAMS[1:3]), Batch([]), DATAGRAMS[3]])
    assert (list(batch), len(batch), batch.size) == (DATAGRAMS, 4, 12)
    assert batch == DATAGRAMS != batch[1:]
    for key in (0, -1, slice(1, 3), slice(9, None), slice(None, None, -2)):
        assert batch[key] == DATAGRAMS[key]
    assert not Batch([])


@pytest.mark.parametrize("index", [4, -5, 1 << 70])
def test_an_index_out_of_range_is_refused(index):
    with pytest.raises(IndexError):
        Batch(DATAGRAMS)[index]


@pytest.mark.parametrize("parts", [None, ["text"], [bytearray(1)], [[b"nested"]]])
def test_only_bytes_that_cannot_change_are_taken(parts):
    with pytest.raises(TypeError):
        Batch(parts)


def test_a_slice_keeps_the_memory_for_as_long_as_it_lives():
    datagram = bytes(range(99))
    free = sys.getrefcount(datagram)
    part = Batch([Batch([b"first", datagram])])[1:]
    assert (sys.getrefcount(datagram), part) == (free + 1, [bytes(range(99))])
    del part
    assert sys.getrefcount(datagram) == free
