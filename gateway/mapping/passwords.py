"""Hashed passwords. The OPC UA process checks them too, so this module loads nothing else of the site file."""

import hashlib
import hmac
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

MAX_MEMORY = 64 * 2**20
"""Bytes that checking one password may take."""
MIN_WORK, MAX_WORK = 2**17, 2**22
"""Bounds on N * r * p, to which the time of one check is proportional."""

_FORMAT = re.compile(r"scrypt:(?:([0-9]{1,8}):([0-9]{1,3}):([0-9]{1,3}):)?([0-9a-f]{32}):([0-9a-f]{64})")


class Cost(NamedTuple):
    """scrypt's parameters (RFC 7914)."""

    n: int
    r: int
    p: int

    @property
    def work(self) -> int:
        return self.n * self.r * self.p

    def derive(self, password: str, salt: bytes) -> bytes:
        secret = password.encode(errors="replace")
        return hashlib.scrypt(secret, salt=salt, n=self.n, r=self.r, p=self.p, maxmem=2 * MAX_MEMORY, dklen=32)


DEFAULT_COST = Cost(2**14, 8, 5)
_UNSTATED_COST = Cost(2**14, 8, 5)
"""The first release wrote no parameters in its hashes, and used these."""


class PasswordHash(NamedTuple):
    """As text, `scrypt:N:r:p:salt:key`, with the salt and the key in hex."""

    cost: Cost
    salt: bytes
    key: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        if not (match := _FORMAT.fullmatch(text)):
            raise ValueError("this is not a password hash: make one with `oldwire password`")
        cost = Cost(*map(int, match.group(1, 2, 3))) if match[1] else _UNSTATED_COST
        if cost.n < 2 or cost.n.bit_count() != 1 or cost.n >= 2 ** (16 * cost.r):
            raise ValueError("the hash's N must be a power of two, and less than 2 to the power of 16 * r")
        if 128 * cost.n * cost.r > MAX_MEMORY:
            raise ValueError(f"the hash's N and r need more memory than the limit of {MAX_MEMORY // 2**20} MiB")
        if not MIN_WORK <= cost.work <= MAX_WORK:
            raise ValueError(f"the hash's N * r * p must be from {MIN_WORK:,} to {MAX_WORK:,}")
        return cls(cost, bytes.fromhex(match[4]), bytes.fromhex(match[5]))

    def __str__(self) -> str:
        return ":".join(["scrypt", *map(str, self.cost), self.salt.hex(), self.key.hex()])


def is_password(hashes: Mapping[str, str], name: str, password: str) -> bool:
    """`hashes` are by user name. It takes some 200 ms, so keep it off the lines' event loop.

    An unknown name is checked against the first user's hash, so that the time taken does not show which names exist.
    """
    if not hashes:
        return False
    stored = PasswordHash.parse(hashes.get(name) or next(iter(hashes.values())))
    return hmac.compare_digest(stored.cost.derive(password, stored.salt), stored.key) and name in hashes
