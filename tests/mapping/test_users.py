import hashlib

import pytest

from gateway.mapping.passwords import PasswordHash
from gateway.mapping.users import User, authenticate, hash_password

SALT = bytes(range(16))


def made_elsewhere(prefix, n, r, p):
    key = hashlib.scrypt(b"correct horse", salt=SALT, n=n, r=r, p=p, maxmem=2**28, dklen=32)
    return [User(name="ann", password_hash=f"{prefix}:{SALT.hex()}:{key.hex()}")]


@pytest.mark.parametrize(("prefix", "cost"), [("scrypt", (16384, 8, 5)), ("scrypt:65536:8:1", (65536, 8, 1))])
def test_a_hash_is_checked_with_its_own_parameters_or_else_those_of_the_first_release(prefix, cost):
    users = made_elsewhere(prefix, *cost)
    assert authenticate(users, "ann", "correct horse") is users[0]
    assert authenticate(users, "ann", "wrong horse") is None
    assert authenticate(users, "bob", "correct horse") is None


def test_a_new_hash_states_its_parameters():
    assert hash_password("correct horse").startswith("scrypt:16384:8:5:")


@pytest.mark.parametrize(
    ("cost", "complaint"),
    [
        ("20000:8:1", "power of two"),
        ("131072:1:1", "power of two"),
        ("16384:0:1", "power of two"),
        ("1048576:8:1", "more memory"),
        ("16384:8:99", "must be from"),
        ("16384:8:0", "must be from"),
        ("16:8:1", "must be from"),
        ("16384:8", "not a password hash"),
    ],
)
def test_parameters_are_bounded(cost, complaint):
    with pytest.raises(ValueError, match=complaint):
        PasswordHash.parse(f"scrypt:{cost}:{'0' * 32}:{'0' * 64}")
