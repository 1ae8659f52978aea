"""The people who may sign in, and their hashed passwords."""

import hashlib
import hmac
import os
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

from pydantic import Field, SecretStr, field_validator

from gateway.mapping.settings import Settings
from gateway.model import Role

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


class User(Settings):
    name: str = Field(min_length=1, max_length=64)
    password_hash: SecretStr
    """As `oldwire password` prints it."""
    role: Role = "viewer"
    """An operator may write and acknowledge. An engineer may also commission lines and devices in the console."""

    @field_validator("password_hash")
    @classmethod
    def _is_a_hash(cls, value: SecretStr) -> SecretStr:
        PasswordHash.parse(value.get_secret_value())
        return value


def hash_password(password: str, cost: Cost = DEFAULT_COST) -> str:
    salt = os.urandom(16)
    return str(PasswordHash(cost, salt, cost.derive(password, salt)))


def authenticate(users: Sequence[User], name: str, password: str) -> User | None:
    """Takes some 200 ms, so keep it off the lines' event loop.

    An unknown name is checked against the first user's hash, so that the time taken does not show which names exist.
    """
    if not users:
        return None
    user = next((user for user in users if user.name == name), None)
    stored = PasswordHash.parse((user or users[0]).password_hash.get_secret_value())
    return user if hmac.compare_digest(stored.cost.derive(password, stored.salt), stored.key) else None
