"""Whatever the network does, every receiver outputs exactly the input and every run ends."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mwnc_net.protocol import wire
from tests.virtual import PAYLOAD, assert_all_whole, content, is_data, session

paths = st.builds(
    "{} delay {}ms {}ms duplicate {}% reorder {}% corrupt {}%".format,
    st.sampled_from(["loss 0%", "loss 2%", "loss 15%", "loss 45%", "loss gemodel 2% 15%"]),
    st.sampled_from([1, 5, 30]),
    st.sampled_from([0, 1, 8]),
    st.sampled_from([0, 20]),
    st.sampled_from([0, 20]),
    st.sampled_from([0, 5]),
)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1 << 30),
    size=st.integers(0, 3 * PAYLOAD) | st.integers(200, 1500).map(lambda symbols: symbols * PAYLOAD - 5),
    links=st.lists(st.tuples(paths, paths, st.booleans()), min_size=1, max_size=3),
    stream=st.booleans(),
    choices=st.fixed_dictionaries(
        {},
        optional={
            "dense": st.just(True),
            "bernoulli": st.just(True),
            "injection_rate": st.sampled_from([0.4, 0.8, 1.0]),
            "feedback_every": st.sampled_from([1, 40, 5000]),
            "window_symbols": st.sampled_from([256, 600]),
            "rate": st.none(),
        },
    ),
)
def test_every_receiver_outputs_the_input_and_every_run_ends(seed, size, links, stream, choices):
    data = content(size / PAYLOAD, seed)
    network, sender = session(data, seed=seed, stream=stream, wait=len(links), **choices)
    hosts = [sender.add_receiver(down, up, ordered=ordered) for down, up, ordered in links]
    network.run(until=300)
    assert_all_whole(sender, hosts, data)


@pytest.mark.parametrize("stream", [False, True])
def test_slots_rounds_and_stamps_survive_their_wrap(stream):
    data = content(3000)
    network, sender = session(
        data, stream=stream, wait=2, first_slot=wire.WRAP - 10, start=wire.WRAP / 1e6 - 0.7
    )
    hosts = [sender.add_receiver("loss 20% delay 2ms", "loss 20% delay 2ms") for _ in range(2)]
    network.run(until=network.now + 60)
    assert_all_whole(sender, hosts, data)
    transmitter = sender.transmitter
    assert transmitter.rounds.number < 100
    assert network.now > wire.WRAP / 1e6
    assert wire.WRAP < transmitter.schedule.slot < wire.WRAP + 3000 / 0.8 * 1.1
    assert transmitter.rounds.round_trip < 0.01


def test_symbols_are_counted_past_32_bits():
    class Zeros:
        def __getitem__(self, part):
            return bytes(min(part.stop, length) - part.start)

    held, length = (wire.WRAP - 128) * PAYLOAD, (wire.WRAP + 900) * PAYLOAD
    network, stand_in = session(b"")
    stand_in.kill()
    sender = network.add_sender(stand_in.transmitter.settings._replace(length=length, wait=1), Zeros())
    host = sender.add_receiver("loss 20% delay 1ms", "delay 1ms", held=[(0, held)], keep_output=False)
    pieces = []
    host.on_content = lambda offset, data: pieces.append((offset, data))
    network.run(until=60)
    assert host.completed_at
    assert pieces[0][0] == held
    assert b"".join(data for _, data in pieces) == bytes(length - held)


@pytest.mark.parametrize(("loss", "receivers"), [(0, 2), (1, 8), (10, 8), (40, 8)])
def test_little_is_sent_beyond_what_the_loss_demands(loss, receivers):
    data = content(12000)
    network, sender = session(data, wait=receivers, slots_a_second=4000)
    hosts = [sender.add_receiver(f"loss {loss}% delay 1ms", "delay 1ms") for _ in range(receivers)]
    network.run(until=60)
    assert_all_whole(sender, hosts, data)
    assert sender.transmitter.schedule.slot * (1 - loss / 100) / 12000 <= (1.05 if loss else 1.001)


def test_the_rate_covers_headers_repair_and_control_messages():
    network, sender = session(content(4000), wait=1, rate=1e6)
    sender.add_receiver("loss 10%")
    network.run(until=2)
    assert 0.97e6 < sender.transmitter.schedule.wire_bytes * 8 / 2 < 1.005e6


@pytest.mark.parametrize("bernoulli", [False, True])
def test_a_fixed_injection_rate_is_kept(bernoulli):
    network, sender = session(content(9000), wait=1, injection_rate=0.54, bernoulli=bernoulli)
    sender.add_receiver("loss 10%")
    network.run(until=5)
    schedule = sender.transmitter.schedule
    assert schedule.window.head / schedule.slot == pytest.approx(0.54, abs=0.015 if bernoulli else 0.001)


def test_injection_follows_the_worst_receivers_loss_up_and_down():
    network, sender = session(content(40000), wait=2)
    sender.add_receiver("loss 2% delay 1ms")
    worst = sender.add_receiver("loss 2% delay 1ms")
    for loss, until in ((30, 3), (10, 6)):
        worst.down.change(f"loss {loss}% delay 1ms")
        network.run(until=until)
        assert sender.transmitter.schedule.window.loss == pytest.approx(loss / 100, abs=0.03)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("lost", [1, 5])
def test_a_lone_lost_packet_of_an_open_stream_is_mended_within_a_second(dense, lost):
    network, sender = session(None, wait=1, dense=dense)
    host = sender.add_receiver("delay 5ms", "delay 5ms")
    network.run(until=10)
    seen = []
    host.down.keeps = lambda datagram: not is_data(datagram) or seen.append(datagram) or len(seen) > lost
    sender.write(b"ten bytes!")
    network.run(until=11)
    assert host.output == b"ten bytes!"
    assert len(seen) > lost


def test_an_idle_stream_falls_to_a_heartbeat():
    network, sender = session(None, wait=1)
    host = sender.add_receiver("loss 10%")
    sender.write(content(50))
    network.run(until=5)
    sent = []
    sender.link.keeps = lambda datagram: sent.append(datagram) or True
    network.run(until=105)
    assert not any(map(is_data, sent))
    assert 400 <= len(sent) <= 1000
    assert host.receiver.failure is None


@pytest.mark.parametrize("stream", [False, True])
def test_the_end_survives_losing_the_last_packets_and_the_first_end_markers(stream):
    data = content(1000)
    network, sender = session(data, stream=stream, wait=2)
    hosts = [sender.add_receiver("delay 1ms", "delay 1ms") for _ in range(2)]
    lost = {"data": 0, "markers": 0}

    def keeps(datagram):
        if is_data(datagram):
            kind, most = "data" if int.from_bytes(datagram[14:20]) >= 980 else None, 20
        else:
            message = wire.decode(datagram)[1]
            kind, most = "markers" if getattr(message, "phase", None) == wire.ENDED else None, 5
        if kind and lost[kind] < most:
            lost[kind] += 1
            return False
        return True

    sender.link.keeps = keeps
    network.run(until=30)
    assert lost == {"data": 20, "markers": 5}
    assert_all_whole(sender, hosts, data)


def test_a_slow_reader_slows_the_sender_and_loses_nothing():
    data = content(20000)
    network, sender = session(data, stream=True, wait=1, window_symbols=1024, history_symbols=2048)
    host = sender.add_receiver("loss 5% delay 1ms", "loss 30% delay 1ms", sink_rate=50e3)
    network.run(until=60)
    assert sender.transmitter.schedule.window.head <= len(host.output) / PAYLOAD + 1024
    network.run(until=200)
    assert_all_whole(sender, [host], data)


@pytest.mark.parametrize(
    ("slots_a_second", "stream", "widest"), [(10_000, False, 256), (50_000, False, 128), (50_000, True, 256)]
)
def test_stored_content_gets_narrower_combinations_at_speed(slots_a_second, stream, widest):
    data, spans = content(12_000), set()
    network, sender = session(data, stream=stream, wait=2, slots_a_second=slots_a_second)
    sender.link.keeps = lambda each: not is_data(each) or spans.add(int.from_bytes(each[20:22])) is None
    hosts = [sender.add_receiver("loss 5% delay 1ms", "delay 1ms") for _ in range(2)]
    network.run(until=60)
    assert_all_whole(sender, hosts, data)
    assert max(spans) == widest
