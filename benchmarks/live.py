"""In-order delay of a live 4 Mbit/s stream within 7, from the sender's stdin to each receiver's stdout.

Records are 1,316 bytes, and each is compared with what was sent. The round trip is 40 ms, and its one way is
subtracted. The first and last two seconds are left out.
"""

import math
import os
import select
import subprocess
import time
from random import Random

from tests.lan import Lan

from . import tools

RECORD, MBIT, BUDGET, ONE_WAY_MS, RECEIVERS = 1316, 4, 7, 20, 4
GAP = RECORD * 8 / (MBIT * 1e6)


def lose_in_bursts(lan):
    """10% loss in runs of 4 packets: at each port, every 4th packet draws whether to lose the next 4."""
    ports = [f'"p{host}"' for host in lan.receivers]
    lan.nft("add set bridge lan bad { type ifname; flags dynamic; }")
    lan.nft(*(f"add chain bridge lan draw{host}" for host in lan.receivers))
    for host, port in zip(lan.receivers, ports, strict=True):
        lan.nft(
            f"add rule bridge lan draw{host} numgen random mod 10 0 add @bad {{ oifname }} return",
            f"add rule bridge lan draw{host} delete @bad {{ oifname }}",
            f"add rule bridge lan lose oifname {port} meta l4proto udp numgen inc mod 4 0 jump draw{host}",
        )
    lan.nft("add rule bridge lan lose oifname @bad meta l4proto udp drop")


def measure(tool, bursty=False, seconds=16):
    count, edge = int(seconds / GAP), int(2 / GAP)
    content = Random(0).randbytes(count * RECORD)
    with Lan(RECEIVERS, delay_ms=ONE_WAY_MS) as lan:
        lose_in_bursts(lan) if bursty else lan.lose(0.1)
        commands = tools.for_stream(tool, RECEIVERS, BUDGET)
        receivers = tools.start_receivers(lan, commands, stdout=subprocess.PIPE)
        sender = lan.spawn(0, commands.sender, stdin=subprocess.PIPE, bufsize=0)
        time.sleep(1.5)
        arrivals = play(content, sender.stdin, [child.stdout.fileno() for child in receivers], seconds + 1)
        wire = lan.counters()["tx_bytes"] / len(content)
    delays = sorted(delay * 1e3 - ONE_WAY_MS for record, delay in arrivals if edge <= record < count - edge)
    delivered = len(delays) / (RECEIVERS * (count - 2 * edge))
    shares = {"p50": 0.5, "p99": 0.99, "p999": 0.999}
    quantiles = {
        name: delays[int(share * len(delays))] if delays else math.inf for name, share in shares.items()
    }
    return {"whole": delivered == 1, "delivered": delivered, "wire": wire, **quantiles}


def play(content, pipe, outputs, seconds):
    """Write each record when it is due. Returns the number and delay of each that came out right."""
    os.set_blocking(pipe.fileno(), False)
    positions, arrivals, sent, start = dict.fromkeys(outputs, 0), [], 0, time.monotonic()
    while (now := time.monotonic()) < start + seconds:
        record, due = content[sent * RECORD : (sent + 1) * RECORD], start + sent * GAP
        if record and now >= due and pipe.write(record):
            sent += 1
            continue
        for output in select.select(list(positions), [], [], min(GAP, abs(due - now)))[0]:
            data, at = os.read(output, 1 << 20), positions.pop(output)
            if data and data == content[at : at + len(data)]:
                positions[output], elapsed = at + len(data), time.monotonic() - start
                arrivals += [(n, elapsed - n * GAP) for n in range(at // RECORD, positions[output] // RECORD)]
    return arrivals
