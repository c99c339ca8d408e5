from collections.abc import Callable, Sequence

from ..coding import Batch

_Cipher = Callable[[memoryview, memoryview, None, memoryview], int]
"""Takes the nonce, the input, no associated data and the output. It must keep no view of them."""

def seal_all(datagrams: Sequence[bytes], encrypt: _Cipher, name: bytes, first: int, /) -> Batch:
    """Each datagram encrypted, behind its nonce: the key's 9-byte name and a 3-byte count from `first`."""

def open_all(
    datagrams: Sequence[bytes],
    known: dict[bytes, _Cipher],
    unknown: Callable[[bytes], bytes | None],
    refusal: type[Exception],
    /,
) -> Batch:
    """Each datagram decrypted by the key that its first 9 bytes name in `known`, or else by `unknown`.

    Those that raise `refusal` or give None are left out.
    """
