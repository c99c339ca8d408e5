from collections.abc import Callable

_Cipher = Callable[[bytes, bytes, None], bytes]

def seal_all(datagrams: list[bytes], encrypt: _Cipher, name: bytes, first: int, /) -> list[bytes]:
    """Each datagram encrypted, behind its nonce: the key's 9-byte name and a 3-byte count from `first`."""

def open_all(
    datagrams: list[bytes],
    known: dict[bytes, _Cipher],
    unknown: Callable[[bytes], bytes | None],
    refusal: type[Exception],
    /,
) -> list[bytes]:
    """Each datagram decrypted by the key that its first 9 bytes name in `known`, or else by `unknown`.

    Those that raise `refusal` or give None are left out.
    """
