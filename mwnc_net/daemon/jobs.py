"""The sender daemon's queue. Each job is a file, written before any change to it is acknowledged.

    queued -> running -> done | failed | cancelled
    queued -> cancelled
    running -> queued       when the daemon stops or is killed

So a job is sent at least once.
"""

import fcntl
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from .._errors import DestinationError, MwncError, UsageError
from .records import Record, encode, write_atomically

VERSION = 1
MAX_QUEUED = 10_000
KEPT_FINISHED = 200


@dataclass(frozen=True, kw_only=True)
class Job:
    id: int
    sources: Sequence[str]
    options: Record
    state: Literal["queued", "running", "done", "failed", "cancelled"] = "queued"
    submitted: float
    ended: float | None = None
    crashes: int = 0
    """How often the daemon died while running it."""
    exit_code: int | None = None
    error: str | None = None
    result: Record | None = None


def check_fields(shape: type, fields: Record) -> None:
    """Raises unless JSON `fields` have the names and the types that a dataclass declares."""
    hints = get_type_hints(shape)
    for name, value in fields.items():
        if name not in hints:
            raise UsageError(f"there is no field {name[:80]!r}")
        if not _fits(value, hints[name]):
            raise UsageError(f"{name} cannot be {repr(value)[:80]}")


def _fits(value: object, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_fits(value, argument) for argument in arguments)
    if origin is Literal:
        return value in arguments
    if origin is Sequence:
        return isinstance(value, list) and all(_fits(item, arguments[0]) for item in value)
    if type(value) is int:
        return hint in (int, float) and abs(value) < 1 << 63
    return type(value) is (origin or hint)


class JobQueue:
    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self.jobs: dict[int, Job] = {}
        """In order of submission."""
        self._folder = folder
        self._warn = warn
        self._last_id = 0
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            self._lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise self._failure(error) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._load()
        except BaseException as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise MwncError(f"another `mwnc serve` is using {folder}") from None
            raise self._failure(error) if isinstance(error, OSError) else error from None

    def close(self) -> None:
        os.close(self._lock)

    def queued(self) -> list[Job]:
        return [job for job in self.jobs.values() if job.state == "queued"]

    def add(self, sources: Sequence[str], options: Record) -> Job:
        if len(self.queued()) >= MAX_QUEUED:
            raise MwncError(f"the queue is full, at {MAX_QUEUED} jobs")
        job = Job(id=self._last_id + 1, sources=sources, options=options, submitted=round(time.time(), 3))
        self._store(job)
        self._last_id = job.id
        self.jobs[job.id] = job
        return job

    def change(self, number: int, **changes: Any) -> Job:
        """Takes effect even if it cannot be stored: a full disk must not stop what is already queued."""
        if changes["state"] not in ("queued", "running"):
            changes["ended"] = round(time.time(), 3)
        job = self.jobs[number] = replace(self.jobs[number], **changes)
        try:
            self._store(job)
            self._forget_old()
        except MwncError as error:
            self._warn(f"{error}; after a restart, job {number} may run again")
        return job

    def _path(self, number: int) -> Path:
        return self._folder / f"job-{number}.json"

    def _store(self, job: Job) -> None:
        try:
            write_atomically(self._path(job.id), encode({"version": VERSION, **asdict(job)}))
        except OSError as error:
            raise self._failure(error) from None

    def _forget_old(self) -> None:
        # The newest job stays, whatever its age: its number is the only record of which are taken.
        ended = sorted((job.ended, job.id) for job in self.jobs.values() if job.ended)
        for _, number in ended[:-KEPT_FINISHED]:
            if number != self._last_id:
                del self.jobs[number]
                with suppress(OSError):
                    self._path(number).unlink()

    def _load(self) -> None:
        found = [
            re.fullmatch(r"job-([1-9][0-9]*)\.(json|damaged)", name) for name in os.listdir(self._folder)
        ]
        for number, suffix in sorted((int(match[1]), match[2]) for match in found if match):
            self._last_id = number
            if suffix == "json" and (job := self._read(number)):
                self.jobs[number] = job
        for job in list(self.jobs.values()):
            if job.state == "running":
                self.change(job.id, state="queued", crashes=job.crashes + 1)

    def _read(self, number: int) -> Job | None:
        path = self._path(number)
        try:
            fields = json.loads(path.read_bytes())
            if (version := fields.pop("version")) != VERSION:
                raise MwncError(f"{path} has format version {version}, and this mwnc reads only {VERSION}")
            check_fields(Job, fields)
            return replace(Job(**fields), id=number)
        except (ValueError, TypeError, KeyError, AttributeError):
            self._warn(f"job {number} is damaged, and is set aside as {path.with_suffix('.damaged')}")
            path.rename(path.with_suffix(".damaged"))
            return None

    def _failure(self, error: OSError) -> DestinationError:
        return DestinationError(f"cannot keep the queue in {self._folder}: {error.strerror}")
