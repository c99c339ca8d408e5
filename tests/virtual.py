"""Sessions on the virtual network, small enough to run in a blink."""

from random import Random

from mwnc_net.analysis.network import Network
from mwnc_net.protocol import wire
from mwnc_net.protocol.settings import Settings

PAYLOAD = 42
PACKET_BITS = 800
"""Of a full packet with that payload, headers included."""


def content(symbols, seed=0):
    return Random(seed).randbytes(int(symbols * PAYLOAD))


def session(data, *, seed=0, start=0.0, stream=False, link="", slots_a_second=2000, **settings):
    """A network and a sender of `data`. A stream is written whole, and left open if `data` is None."""
    settings = {"payload": PAYLOAD, "rate": slots_a_second * PACKET_BITS, **settings}
    stream = stream or data is None
    network = Network(seed, start)
    sender = network.add_sender(Settings(7, None if stream else len(data), **settings), data or b"", link)
    if stream and data is not None:
        sender.write(data)
        sender.end()
    return network, sender


def states(sender):
    """The state of each member of the roll, by its number."""
    return {number: member.answer.state for number, member in sender.transmitter.roll.members.items()}


def assert_all_whole(sender, hosts, data):
    assert [host.output == data for host in hosts] == [True] * len(hosts)
    assert sender.transmitter.outcome == "finished"
    assert {states(sender)[host.member] for host in hosts} == {wire.VERIFIED}
    assert not sender.network.active


def is_data(datagram):
    return datagram[1] == 0x10
