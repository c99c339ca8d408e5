import json
import os
import socket
import stat
import tempfile
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest
import zmq

from mwnc_net import PeerTimeoutError
from mwnc_net.daemon import control
from mwnc_net.daemon.control import Client
from mwnc_net.daemon.curve import write_curve_key
from mwnc_net.daemon.jobs import JobQueue
from mwnc_net.daemon.server import MAX_CRASHES
from tests.processes import eventually, free_port


class Daemon:
    def __init__(self, mwnc, home):
        self.mwnc = mwnc
        self.env = {"XDG_STATE_HOME": home}
        self.state = Path(home, "mwnc")
        self.socket = self.state / "control.sock"
        self.client = Client(f"ipc://{self.socket}", None, ())

    def start(self, *options, **env):
        process = self.mwnc.start("serve", *self.mwnc.network, "--wait", 1, *options, env=self.env | env)
        process.expect("Taking jobs")
        return process

    def run(self, *arguments, code=0):
        return self.mwnc.run(*arguments, "--control", f"ipc://{self.socket}", code=code)

    def submit(self, path, **options):
        return self.client.ask("submit", sources=[str(path)], options=options)["jobs"][0]["id"]

    def job(self, number):
        return self.client.ask("status", ids=[number])["jobs"][0]

    def await_sending(self, number):
        eventually(lambda: (self.job(number)["progress"] or {}).get("done"))


@pytest.fixture
def daemon(mwnc):
    with tempfile.TemporaryDirectory() as home:  # pytest's own folders can be too long for a socket
        yield Daemon(mwnc, home)


def test_jobs_survive_a_kill_and_are_all_delivered(mwnc, daemon, payload, tmp_path):
    mwnc.recv("out", "--keep", "--impair", "loss 10%")
    server = daemon.start()
    notes = [tmp_path / f"note-{number}" for number in range(3)]
    daemon.submit(payload, rate="8M")
    for note in notes:
        note.write_text(note.name)
        daemon.submit(note)
    daemon.await_sending(1)
    server.kill()
    server.wait()
    server = daemon.start()
    assert "4 queued" in server.log
    ended = json.loads(daemon.run("status", "--wait", "--json", 1, 2, 3, 4).output)["jobs"]
    assert [(job["state"], job["verified"]) for job in ended] == [("done", 1)] * 4
    for path in (payload, *notes):
        assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()


def test_bad_jobs_do_not_block_the_queue(mwnc, daemon, payload, tmp_path):
    with closing(JobQueue(daemon.state, pytest.fail)) as queue:
        queue.add([str(tmp_path / "removed")], {})
        queue.add([str(payload)], {"name": "unheard", "timeout": 0.2})
        queue.change(queue.add([str(payload)], {}).id, state="running", crashes=MAX_CRASHES - 1)
    mwnc.recv("out", "--keep", "--name", "heard")
    daemon.start("--name", "heard")
    followed = mwnc.run("submit", payload.name, "--follow", env=daemon.env)
    assert followed.output == b"4\n"
    assert "Verified copies: 1 of 1" in followed.lines
    assert [daemon.job(number)["exit_code"] for number in (1, 2, 3, 4)] == [3, 6, 1, 0]
    assert "job 2: " in daemon.run("status", "--wait", 2, 4, code=6).lines[-1]
    rows = daemon.run("status").output.decode().splitlines()
    assert [row.split()[1] for row in rows] == ["State", "failed", "failed", "failed", "done"]


def test_cancel_stops_a_job_and_sigterm_keeps_one(mwnc, daemon, payload):
    receiver = mwnc.recv("out", "--keep")
    server = daemon.start("--rate", "500k")
    for _ in range(3):
        daemon.submit(payload)
    watcher = mwnc.start("status", "--watch", "--json", env=daemon.env)
    daemon.await_sending(1)
    daemon.run("status", "--cancel", 1, 2)
    receiver.expect("Failed to receive")
    looks = ([job["state"] for job in json.loads(line)["jobs"]] for line in watcher.stdout)
    assert ["cancelled", "cancelled", "running"] in looks
    server.terminate()
    server.finish(0)
    assert not daemon.socket.exists()
    with closing(JobQueue(daemon.state, pytest.fail)) as queue:
        assert [(job.id, job.crashes) for job in queue.queued()] == [(3, 0)]


def test_bad_requests_get_an_error_and_the_daemon_goes_on(daemon, payload):
    def submit(**fields):
        return {"version": 1, "command": "submit", "sources": [str(payload)]} | fields

    requests = [
        ([b"\xff{"], "not a JSON object"),
        ([b""], "not a JSON object"),
        ([b"[" * 100_000], "not a JSON object"),
        ([b" " * (control.MAX_REQUEST + 1)], "the limit is"),
        ([b"{}", b"{}"], "one frame"),
        ({"version": 2, "command": "status"}, "version 2"),
        ({"version": 1, "command": ["status"]}, "the commands are"),
        ({"version": 1, "command": "cancel", "ids": [[1]]}, "job numbers"),
        ({"version": 1, "command": "cancel", "ids": [9]}, "no job 9"),
        (submit(sources="/a"), "list of paths"),
        (submit(sources=["relative"]), "absolute"),
        (submit(sources=["/no/such\x1bfile"]), "such\\x1bfile"),
        (submit(options={"speed": 1}), "no field 'speed'"),
        (submit(options={"wait": "3"}), "wait cannot be '3'"),
        (submit(options={"to": [1]}), "to cannot be"),
        (submit(options={"rate": "fast"}), "as a rate"),
        (submit(options={"group": "127.0.0.1:9"}), "not a multicast"),
    ]
    daemon.start()
    with zmq.Context() as context, context.socket(zmq.REQ) as link:
        link.linger, link.rcvtimeo = 0, 30_000
        link.connect(f"ipc://{daemon.socket}")
        for request, cause in requests:
            link.send_multipart(request if isinstance(request, list) else [json.dumps(request).encode()])
            reply = link.recv_json()
            assert reply["ok"] is False
            assert cause in reply["error"]
        link.send(b'{"version": 1, "command": "status"}')
        assert link.recv() == b'{"version": 1, "ok": true, "jobs": []}'


def test_submit_without_a_daemon_says_how_to_start_one(daemon, payload):
    assert daemon.run("submit", payload, code=6).log.endswith("start one with `mwnc serve`")


def test_the_socket_is_private_and_takes_nothing_over(mwnc, daemon, tmp_path):
    usual = os.umask(0)
    try:
        daemon.start()
    finally:
        os.umask(usual)
    assert stat.S_IMODE(daemon.socket.stat().st_mode) == 0o600
    other = ("serve", *mwnc.network, "--state", "other", "--control")
    assert "in use" in mwnc.run(*other, f"ipc://{daemon.socket}", code=5).log
    assert daemon.client.ask("status")["ok"]
    (tmp_path / "document").write_text("precious")
    mwnc.run(*other, "ipc://document", code=5)
    assert (tmp_path / "document").read_text() == "precious"


def test_tcp_needs_keys_and_admits_only_known_clients(mwnc, daemon, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("server", "friend", "stranger"):
        write_curve_key(Path(name))
    endpoint = f"tcp://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    refusal = mwnc.run("serve", *mwnc.network, "--control", endpoint, env=daemon.env, code=2)
    assert "needs --curve-key" in refusal.log
    daemon.start("--control", endpoint, "--curve-key", "server", "--curve-peer", "friend.pub")
    assert Client(endpoint, "friend", ["server.pub"]).ask("status")["jobs"] == []
    monkeypatch.setattr(control, "_CONNECT_TIME", 0.5)
    with pytest.raises(PeerTimeoutError, match="public key"):
        Client(endpoint, "stranger", ["server.pub"]).ask("status")


def test_events_metrics_and_systemd_hear_of_the_work(mwnc, daemon, payload, tmp_path):
    port, events = free_port(socket.SOCK_STREAM), f"ipc://{daemon.state}/events.sock"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := daemon.env["XDG_STATE_HOME"] + "/notify")
        systemd.settimeout(30)
        daemon.start("--events", events, "--metrics", port, NOTIFY_SOCKET=address)
        assert systemd.recv(100) == b"READY=1"
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.linger, subscriber.rcvtimeo = 0, 30_000
        subscriber.subscribe(b"")
        subscriber.connect(events)
        daemon.submit(payload)
        heard = [subscriber.recv_multipart()]  # so the subscription stands before a receiver comes
        mwnc.recv("out")
        while json.loads(heard[-1][1]).get("state") != "done":
            heard.append(subscriber.recv_multipart())
    records = {topic.decode(): json.loads(body) for topic, body in heard}
    assert all((record["version"], record["event"]) == (1, topic) for topic, record in records.items())
    assert (records["result"]["job"], records["result"]["ok"], records["progress"]["job"]) == (1, True, 1)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics") as response:
        lines = response.read().decode().splitlines()
    assert 'mwnc_transfers_total{outcome="ok"} 1.0' in lines
    assert "mwnc_content_bytes_total 1.048576e+06" in lines
    with socket.socket() as elsewhere, pytest.raises(ConnectionRefusedError):
        elsewhere.connect(("127.0.0.2", port))
