"""The people who may sign in."""

import os
from collections.abc import Sequence

from pydantic import Field, SecretStr, field_validator

from gateway.mapping.passwords import DEFAULT_COST, Cost, PasswordHash, is_password
from gateway.mapping.settings import Settings
from gateway.model import Role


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
    """Takes some 200 ms, so keep it off the lines' event loop."""
    hashes = {user.name: user.password_hash.get_secret_value() for user in users}
    return next(user for user in users if user.name == name) if is_password(hashes, name, password) else None
