"""Late joiners, restarts, outages, and links with no way back."""

import pytest

from mwnc_net.protocol import wire
from tests.virtual import PAYLOAD, assert_all_whole, content, session, states

PATH = "loss 10% delay 1ms", "loss 10% delay 1ms"


def join_at(sender, time, hosts, **options):
    sender.network.at(time, lambda: hosts.append(sender.add_receiver(*PATH, **options)))


@pytest.mark.parametrize("ordered", [False, True])
def test_late_joiners_share_one_catch_up_and_barely_slow_the_others(ordered):
    data = content(20000)
    network, sender = session(data, wait=1, window_symbols=2048)
    hosts = [sender.add_receiver(*PATH)]
    for time in (6, 6.2, 6.4):
        join_at(sender, time, hosts, ordered=ordered)
    network.run(until=100)
    assert_all_whole(sender, hosts, data)
    assert hosts[0].completed_at < 20000 / 0.9 / 2000 * 1.2
    # One that can write only in order has to let the live data go by.
    assert sender.transmitter.schedule.slot * 0.9 / 20000 < (2.25 if ordered else 1.7)


def test_a_restarted_receiver_keeps_what_it_had_and_its_place_on_the_roll():
    data = content(20000)
    network, sender = session(data, wait=2, window_symbols=2048)
    steady, first = sender.add_receiver(*PATH), sender.add_receiver(*PATH)
    network.run(until=6)
    first.kill()
    network.run(until=7)
    kept = len(first.output)
    second = sender.add_receiver(*PATH, member=first.member, held=[(0, kept)])
    second.output = first.output
    network.run(until=100)
    assert_all_whole(sender, [steady, second], data)
    assert len(states(sender)) == 2
    assert sender.transmitter.schedule.slot * 0.9 / 20000 < 1.2


def test_a_restarted_sender_skips_what_every_receiver_holds():
    data = content(10000)
    network, sender = session(data, wait=2)
    hosts = []
    for kept in (6000 * PAYLOAD, 8000 * PAYLOAD):
        hosts.append(sender.add_receiver(*PATH, held=[(100, kept)]))
        hosts[-1].output = bytearray(bytes(100) + data[100:kept])
    network.run(until=100)
    assert_all_whole(sender, hosts, data)
    assert sender.transmitter.schedule.slot * 0.9 < 4700


@pytest.mark.parametrize("stream", [False, True])
def test_a_receiver_cut_off_for_ten_seconds_and_a_senders_outage_lose_nothing(stream):
    data = content(30000)
    network, sender = session(data, stream=stream, wait=2, window_symbols=2048, history_symbols=30000)
    hosts = [sender.add_receiver(*PATH) for _ in range(2)]
    for link, start, end in (hosts[1].down, 1, 11), (hosts[1].up, 1, 11), (sender.link, 12, 15):
        network.at(start, lambda link=link: setattr(link, "keeps", lambda _: False))
        network.at(end, lambda link=link: setattr(link, "keeps", None))
    network.run(until=200)
    assert_all_whole(sender, hosts, data)


def stream_with_a_late_joiner(time, **options):
    data = content(20000)
    network, sender = session(data, stream=True, wait=1, window_symbols=1024, history_symbols=5000)
    hosts = [sender.add_receiver(*PATH)]
    join_at(sender, time, hosts, **options)
    network.run(until=100)
    assert hosts[0].output == data
    assert not network.active
    return data, sender, hosts[1]


def test_a_late_joiner_gets_all_of_a_stream_while_history_lasts():
    data, _, late = stream_with_a_late_joiner(2)
    assert late.output == data


def test_past_the_history_it_fails_with_the_size_of_the_gap():
    data, sender, late = stream_with_a_late_joiner(8)
    assert late.receiver.failure.kind == "gap"
    assert late.receiver.failure.size == late.receiver.status.oldest * PAYLOAD > 0
    assert (late.output, states(sender)[1]) == (b"", wire.FAILED)
    assert late.receiver.failure.size < len(data)


def test_a_live_receiver_starts_now():
    data, sender, late = stream_with_a_late_joiner(8, live=True)
    assert data.endswith(late.output)
    assert 0.2 < len(late.output) / len(data) < 0.4
    assert (late.gaps, states(sender)[1]) == ([0], wire.GAPS)


def test_a_live_receiver_skips_an_outage():
    data = content(20000)
    network, sender = session(data, stream=True, wait=2, window_symbols=1024)
    sender.add_receiver(*PATH)
    live = sender.add_receiver(*PATH, live=True)
    network.at(3, lambda: live.down.change("loss 100%"))
    network.at(6, lambda: live.down.change(PATH[0]))
    network.run(until=100)
    (gap,) = live.gaps
    assert data.startswith(live.output[:gap])
    assert data.endswith(live.output[gap:])
    assert 0.65 < len(live.output) / len(data) < 0.8


def one_way(data, passes, **settings):
    network, sender = session(data, passes=passes, injection_rate=0.75, **settings)
    return network, sender


@pytest.mark.parametrize("stream", [False, True])
def test_one_pass_is_enough_where_the_loss_is_within_the_margin(stream):
    data = content(5000)
    network, sender = one_way(data, 1, stream=stream)
    hosts = [sender.add_receiver("loss 15% delay 1ms") for _ in range(4)]
    network.run(until=100)
    assert all(host.output == data and host.completed_at for host in hosts)
    assert (sender.feedback, sender.transmitter.outcome) == (0, "finished")


def test_later_passes_serve_a_late_joiner_and_mend_an_outage():
    data = content(8000)
    network, sender = one_way(data, 3)
    hosts = [sender.add_receiver(*PATH)]
    network.at(1, lambda: hosts[0].down.change("loss 100%"))
    network.at(3, lambda: hosts[0].down.change(PATH[0]))
    for time in (4, 8):
        join_at(sender, time, hosts)
    network.run(until=100)
    assert [host.output == data and bool(host.completed_at) for host in hosts] == [True] * 3
    assert sender.feedback == 0


@pytest.mark.parametrize(("stream", "kind"), [(False, "closed"), (True, "gap")])
def test_one_way_loss_past_the_margin_fails_loudly(stream, kind):
    network, sender = one_way(content(5000), 1, stream=stream)
    host = sender.add_receiver("loss 40%")
    network.run(until=100)
    assert (host.completed_at, host.receiver.failure.kind) == (None, kind)
