"""Short digests, by which agents tell whether they have the same thing."""

import hashlib
from functools import lru_cache


def fingerprint(*parts: bytes) -> int:
    """Return a digest of 60 bits, which is never 0."""
    return int.from_bytes(hashlib.blake2b(b"".join(parts), digest_size=8).digest()) >> 4 | 1


@lru_cache(maxsize=64, typed=True)
def key_of(*values: float | str | bytes | None) -> int:
    """The fingerprint of a few small values. In a loop they are mostly those of the last job."""
    return fingerprint(repr(values).encode())
