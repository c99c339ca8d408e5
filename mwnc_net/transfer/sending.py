"""The public calls that send."""

import os
from collections.abc import AsyncIterable, Sequence

from ..content import sources as content
from ..content.base import Notify, Signer, Source
from .events import OnEvent
from .options import SendOptions, StrPath
from .results import SendResult
from .sender import Sender


async def send(
    sources: StrPath | Sequence[StrPath],
    options: SendOptions | None = None,
    *,
    on_event: OnEvent | None = None,
) -> SendResult:
    """Send files, folders or a block device.

    Returns once every receiver on the roll has a verified copy, and raises `MwncError` otherwise.
    """
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)

    async def open_source(signer: Signer | None, notify: Notify) -> Source:
        return await content.open_paths(paths, signer, notify)

    return await Sender(options or SendOptions(), on_event).run(open_source)


async def send_stream(
    chunks: AsyncIterable[bytes], options: SendOptions | None = None, *, on_event: OnEvent | None = None
) -> SendResult:
    """Send bytes as they come. `chunks` is read no faster than the receivers take them."""
    settled = options or SendOptions()

    async def open_source(signer: Signer | None, _: Notify) -> Source:
        return content.open_bytes(chunks, signer, settled.name)

    return await Sender(settled, on_event).run(open_source)


async def send_messages(
    messages: AsyncIterable[Sequence[bytes]],
    options: SendOptions | None = None,
    *,
    on_event: OnEvent | None = None,
) -> SendResult:
    """Send messages, each a list of parts. They arrive whole and in order."""
    settled = options or SendOptions()

    async def open_source(signer: Signer | None, _: Notify) -> Source:
        return content.open_messages(messages, signer, settled.name)

    return await Sender(settled, on_event).run(open_source)
