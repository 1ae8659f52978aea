"""Signing on with a plain security code (D4052, Appendix B, 8.2)."""

from gateway.protocols.bsap.errors import EncodeError
from gateway.protocols.bsap.rdb.extended import ExtendedRequest, ExtendedResponse, Xfc
from gateway.protocols.bsap.reader import FieldReader, pack_string

VALIDATE = 0x01
GET_KEY = 0x02
LONGEST_CODE = 6
SECURITY_ERROR = -5
KEY_LIFETIME_MS = 1

GET_KEY_REQUEST = ExtendedRequest(Xfc.SECURITY, GET_KEY, KEY_LIFETIME_MS.to_bytes(4, "little"))
"""Only a node in secure mode answers this without an error. The manual does not give that mode's cipher."""

SIGN_ON_START = ExtendedRequest(Xfc.SECURITY, VALIDATE, b"").encode()
"""The security code follows these bytes, in the clear."""


def sign_on_request(code: str) -> ExtendedRequest:
    if not (1 <= len(code) <= LONGEST_CODE and code.isascii() and code.isprintable()):
        raise EncodeError(f"a BSAP security code has 1 to {LONGEST_CODE} printable ASCII characters")
    return ExtendedRequest(Xfc.SECURITY, VALIDATE, pack_string(code))


def granted_level(response: ExtendedResponse) -> int:
    """The code's place in the load's table, from 1 to 6."""
    return FieldReader(response.check().data, "sign-on response").u8("security level")
