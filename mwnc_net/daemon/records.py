"""Events and results as JSON, and files that are replaced whole or not at all."""

import json
import os
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..transfer.events import Event
from ..transfer.results import ReceiveResult, SendResult

EVENT_VERSION = 1

Record = dict[str, Any]
Result = SendResult | ReceiveResult


def plain(value: Event | Result) -> Record:
    record = asdict(value)
    if isinstance(value, ReceiveResult):
        record["paths"] = [os.path.abspath(path) for path in value.paths]
    return record


def stamp(event: str, fields: Record) -> Record:
    return {"version": EVENT_VERSION, "event": event, "time": round(time.time(), 3), **fields}


def event_record(value: Event | Result) -> Record:
    return stamp("result" if isinstance(value, Result) else type(value).__name__.lower(), plain(value))


def encode(record: Record, indent: int | None = None) -> bytes:
    """ASCII, so that names which are not UTF-8 survive and control characters stay escaped."""
    return json.dumps(record, indent=indent).encode()


def write_atomically(path: Path, data: bytes, *, rehearse: bool = False) -> None:
    """Once this returns, the data outlives a power cut. A rehearsal shows only that it could be written."""
    aside = path.with_name(f".mwnc-{os.urandom(6).hex()}.tmp")
    try:
        with open(aside, "xb") as stream:
            if rehearse:
                return
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(aside, path)
    finally:
        with suppress(OSError):
            aside.unlink()
    with suppress(OSError):  # not every file system syncs folders
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
