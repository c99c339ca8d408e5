"""`mwnc submit`."""

import os
from collections.abc import Sequence
from typing import Any

from .._errors import UsageError
from ..daemon.control import Client
from . import flags
from .console import say
from .parameters import Parameter
from .status import await_jobs

PARAMETERS = (
    Parameter(
        "sources", "PATH...", "Files, folders or a device on the daemon's host.", many=True, required=True
    ),
    Parameter("--follow", "", "Wait for the job to end, and exit as `mwnc send` would.", short="-f"),
    flags.CONTROL,
    *flags.CURVE,
    *flags.SENDING,
)


def submit(
    sources: list[str],
    follow: bool = False,
    control: str | None = None,
    curve_key: str | None = None,
    curve_peer: Sequence[str] = (),
    **values: Any,
) -> None:
    """Add a job to the queue of `mwnc serve`, and print its number.

    The daemon reads the paths when the job's turn comes. The options of `mwnc send` override its defaults.
    """
    for source in sources:
        if source == "-" or flags.is_url(source):
            raise UsageError(f"{source} is a stream, which cannot wait in a queue: use `mwnc send`")
    options = flags.sending_fields(values)
    for name in options.keys() & {"key_file", "sign_key"}:
        options[name] = os.path.abspath(options[name])
    client = Client(control, curve_key, curve_peer)
    [job] = client.ask("submit", sources=list(map(os.path.abspath, sources)), options=options)["jobs"]
    print(job["id"], flush=True)
    if follow:
        await_jobs(client, [job])
    else:
        say(f"Queued. To wait for it, run: mwnc status --wait {job['id']}")
