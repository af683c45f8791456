"""Short digests, by which agents tell whether they have the same thing."""

import hashlib


def fingerprint(*parts: bytes) -> int:
    """60 bits, and never 0."""
    return int.from_bytes(hashlib.blake2b(b"".join(parts), digest_size=8).digest()) >> 4 | 1


def common(pair: tuple[int, int]) -> int:
    """From the swarm's greatest of a number and of its negative: the number, or 0 if it differs."""
    return pair[0] if pair[0] == -pair[1] else 0
