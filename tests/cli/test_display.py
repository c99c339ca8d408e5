import os

import pytest

from mwnc_net import Notice, Progress, Ready, ReceiveResult, SendOptions
from mwnc_net.cli import console, display
from mwnc_net.cli.report import Report
from mwnc_net.cli.send import receiver_command
from mwnc_net.transfer.options import DEFAULT_GROUP

HALF = Progress(phase="transferring", label="a", done=50 << 20, total=100 << 20, rate=2 << 20, loss=0.1)


def test_progress_gives_rate_loss_and_time_left():
    assert display.describe(HALF) == "50% of 100.0 MiB, 2.1 Mbit/s, loss 10.0%, 3 min 20 s left"


def test_plain_lines_thin_out_but_never_stop(monkeypatch, capfd):
    plain, printed = display.Display(), []
    for tick in range(500):
        monkeypatch.setattr(display.time, "monotonic", lambda now=tick / 4: now)
        plain.show(HALF)
        printed += [tick / 4] * bool(capfd.readouterr().err)
    assert printed == [1, 2, 4, 8, 16, 32, 62, 92, 122]


def test_names_cannot_drive_the_terminal(capfd):
    display.Display().conclude(ReceiveResult(ok=True, paths=("evil\x1b[2J\nline\udcff",)))
    assert "  evil\\x1b[2J\\nline\\xff\n" in capfd.readouterr().err


def test_quiet_keeps_warnings(capfd):
    quiet = display.Display(quiet=True)
    quiet.show(Notice(kind="joined", text="a host"))
    quiet.show(Notice(kind="straggler", text="a host"))
    assert capfd.readouterr().err == "straggler: a host\n"


def test_priorities_are_marked_only_when_stderr_is_the_journal(monkeypatch, capfd):
    status = os.fstat(2)
    for inode in (status.st_ino, status.st_ino + 1):
        monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{inode}")
        console.say("trouble", console.ERROR)
    assert capfd.readouterr().err == "<3>trouble\ntrouble\n"


@pytest.mark.parametrize(
    ("source", "group", "interface", "command"),
    [
        ("file", DEFAULT_GROUP, "eth0", "mwnc recv"),
        ("-", "[ff15::1]:9", "eth0", "mwnc recv - --group '[ff15::1]:9'"),
        ("udp://127.0.0.1:5001", DEFAULT_GROUP, "eth0", "mwnc recv udp://127.0.0.1:5002"),
        ("file", "232.1.1.1:9", "lo", "mwnc recv --group 232.1.1.1:9 --interface lo --source 127.0.0.1"),
    ],
)
def test_the_command_for_receivers_has_what_they_need(source, group, interface, command):
    assert receiver_command(source, SendOptions(), Ready(group=group, interfaces=(interface,))) == command


def test_a_report_goes_through_a_link_and_into_a_pipe(tmp_path):
    (tmp_path / "link").symlink_to("target")
    Report(str(tmp_path / "link"), []).write(ReceiveResult(), 1)
    assert (tmp_path / "link").is_symlink()
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as pipe:
        Report(str(tmp_path / "pipe"), []).write(ReceiveResult(), 1)
        assert pipe.read(4096) == (tmp_path / "target").read_bytes()
