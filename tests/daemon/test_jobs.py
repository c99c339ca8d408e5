import json
import shutil
from contextlib import closing

import pytest

from mwnc_net import DestinationError, MwncError
from mwnc_net.daemon import jobs
from mwnc_net.daemon.jobs import Job, JobQueue

VERSION_1 = (
    '{"version": 1, "id": 7, "sources": ["/srv/\\udcff"], "options": {"rate": "5M"}, "state": "queued", '
    '"submitted": 1700000000.5, "ended": null, "crashes": 0, "exit_code": null, "error": null, '
    '"result": null}'
)


def opened(folder, warn=pytest.fail):
    return closing(JobQueue(folder, warn))


def test_the_first_format_is_read_and_written_unchanged(tmp_path):
    (tmp_path / "job-7.json").write_text(VERSION_1)
    with opened(tmp_path) as queue:
        assert queue.queued() == [
            Job(id=7, sources=["/srv/\udcff"], options={"rate": "5M"}, submitted=1700000000.5)
        ]
        (tmp_path / "job-7.json").unlink()
        queue.change(7, state="queued")
    assert (tmp_path / "job-7.json").read_text() == VERSION_1


def test_an_unknown_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "job-1.json").write_text('{"version": 2}')
    with pytest.raises(MwncError, match="format version 2"):
        JobQueue(tmp_path, pytest.fail)
    assert (tmp_path / "job-1.json").exists()


@pytest.mark.parametrize("text", ["", "[]", VERSION_1[:50], json.dumps(json.loads(VERSION_1) | {"state": 3})])
def test_a_damaged_job_is_set_aside_and_its_number_stays_taken(tmp_path, text):
    (tmp_path / "job-7.json").write_text(VERSION_1)
    (tmp_path / "job-10.json").write_text(text)
    warnings = []
    with opened(tmp_path, warnings.append) as queue:
        assert list(queue.jobs) == [7]
    assert "job 10 is damaged" in warnings[0]
    with opened(tmp_path) as queue:
        assert queue.add(["/a"], {}).id == 11


def test_a_job_that_was_running_keeps_its_place(tmp_path):
    with opened(tmp_path) as queue:
        queue.add(["/a"], {})
        queue.add(["/b"], {})
        queue.change(1, state="running")
    with opened(tmp_path) as queue:
        assert [(job.id, job.crashes) for job in queue.queued()] == [(1, 1), (2, 0)]


def test_one_daemon_owns_a_queue(tmp_path):
    with opened(tmp_path), pytest.raises(MwncError, match="another `mwnc serve`"):
        JobQueue(tmp_path, pytest.fail)


def test_the_queue_and_its_history_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_QUEUED", 5)
    monkeypatch.setattr(jobs, "KEPT_FINISHED", 2)
    with opened(tmp_path) as queue:
        added = [queue.add(["/a"], {}) for _ in range(5)]
        with pytest.raises(MwncError, match="full"):
            queue.add(["/a"], {})
        for job in added:
            queue.change(job.id, state="done")
    with opened(tmp_path) as queue:
        assert list(queue.jobs) == [4, 5]


def test_without_storage_new_jobs_are_refused_and_old_ones_go_on(tmp_path):
    warnings = []
    with opened(tmp_path / "state", warnings.append) as queue:
        queue.add(["/a"], {})
        shutil.rmtree(tmp_path / "state")
        with pytest.raises(DestinationError):
            queue.add(["/b"], {})
        assert queue.change(1, state="done").ended
        assert (list(queue.jobs), len(warnings)) == ([1], 1)
