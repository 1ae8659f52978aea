"""The server's own certificate, and which clients' certificates it trusts."""

import ipaddress
import logging
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gateway.mapping.atomic_write import write_atomically
from gateway.model.text import printable
from gateway.north.opcua.server.encoding import Fault, Status

KEY_BITS = 2048
MAX_REJECTED = 100
# Fixed dates: a gateway's clock may be wrong at its first start, and nobody will be there to renew the certificate.
_VALID_FROM, _VALID_UNTIL = datetime(2020, 1, 1, tzinfo=UTC), datetime(2070, 1, 1, tzinfo=UTC)
_DER, _PEM = serialization.Encoding.DER, serialization.Encoding.PEM

log = logging.getLogger(__name__)


class Identity(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    uri: str

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(_DER)


def application_uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return []
    return names.get_values_for_type(x509.UniformResourceIdentifier)


def own_identity(folder: Path, site: str, hostnames: Iterable[str]) -> Identity:
    """Made at the first start. It is never replaced automatically, because clients are set up to trust it."""
    own = folder / "own"
    certificate_path, key_path = own / "certificate.der", own / "key.pem"
    try:
        for name in ("own", "trusted", "rejected"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        if not certificate_path.exists():
            made = rsa.generate_private_key(65537, KEY_BITS)
            plain = serialization.NoEncryption()
            write_atomically(key_path, made.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain), 0o600)
            write_atomically(certificate_path, _self_signed(made, site, hostnames).public_bytes(_DER), 0o644)
            log.info("made the server's certificate, %s", certificate_path)
        certificate = _certificates_in(certificate_path.read_bytes())[0]
        key = serialization.load_pem_private_key(key_path.read_bytes(), None)
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError("the key is not the certificate's RSA key")
        if not (uris := application_uris(certificate)):
            raise ValueError("the certificate has no application URI")
    except OSError as error:
        raise OSError(f"cannot keep the server's certificate in {own} ({error})") from None
    except (ValueError, TypeError) as error:
        raise OSError(f"the certificate in {own} is unfit ({error}). Delete the folder to have one made") from None
    return Identity(certificate, key, uris[0])


def _self_signed(key: rsa.RSAPrivateKey, site: str, hostnames: Iterable[str]) -> x509.Certificate:
    host = quote(socket.gethostname())
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(f"urn:{host}:oldwire:server:{quote(site)}")]
    for name in dict.fromkeys([host, "localhost", "127.0.0.1", *hostnames]):
        try:
            if not (address := ipaddress.ip_address(name)).is_unspecified:
                names.append(x509.IPAddress(address))
        except ValueError:
            names.append(x509.DNSName(name))
    common_name = f"oldwire {site}".encode()[:64].decode(errors="ignore")
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, common_name), x509.NameAttribute(NameOID.ORGANIZATION_NAME, "oldwire")]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    public = key.public_key()
    return (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )


def _certificates_in(content: bytes) -> list[x509.Certificate]:
    if b"-----BEGIN" in content:
        return x509.load_pem_x509_certificates(content)
    return [x509.load_der_x509_certificate(content)]


class Trust:
    """The folders are read at each connection, so that moving a file needs no restart."""

    def __init__(self, folder: Path) -> None:
        self._trusted = folder / "trusted"
        self._rejected = folder / "rejected"
        self._files: set[tuple[str, int, int]] = set()

    def has_changed(self) -> bool:
        """Whether a file in `trusted` has come, gone or been rewritten since the last call."""
        before, self._files = self._files, set()
        # The folder's own change time reveals a file that came and went between calls, and may have let a client in.
        for path in (self._trusted, *self._trusted.glob("*")):
            with suppress(OSError):
                found = path.stat()
                self._files.add((path.name, found.st_size, found.st_ctime_ns))
        return before != self._files

    def check(self, der: bytes) -> None:
        """Raises Fault. The log has the cause; the client is told only that it failed (Part 4, 6.1.3)."""
        certificate = x509.load_der_x509_certificate(der)
        if reason := self._reason_to_reject(certificate):
            subject = printable(certificate.subject.rfc4514_string()[:200])
            raise Fault(Status.BadSecurityChecksFailed, f"its certificate ({subject}) {reason}")

    def _reason_to_reject(self, certificate: x509.Certificate) -> str | None:
        key = certificate.public_key()
        if not isinstance(key, rsa.RSAPublicKey) or key.key_size < KEY_BITS:
            return f"has no RSA key of at least {KEY_BITS} bits"
        if not _is_current(certificate):
            return "has expired or is not yet valid. Check both clocks"
        if not any(known == certificate or _has_issued(known, certificate) for known in self._known()):
            return f"is not trusted. To trust it, move {self._reject(certificate)} to {self._trusted}"
        for path in self._trusted.glob("*.crl"):
            try:
                content = path.read_bytes()
                revoked = (x509.load_pem_x509_crl if b"-----BEGIN" in content else x509.load_der_x509_crl)(content)
            except (OSError, ValueError):
                return f"cannot be checked, since {path} is not a readable revocation list"
            serial = certificate.serial_number
            if revoked.issuer == certificate.issuer and revoked.get_revoked_certificate_by_serial_number(serial):
                return "has been revoked"
        return None

    def _known(self) -> Iterator[x509.Certificate]:
        for path in self._trusted.glob("*"):
            if path.is_file() and path.suffix != ".crl":
                try:
                    yield from _certificates_in(path.read_bytes())
                except (OSError, ValueError):
                    log.warning("%s is not a readable certificate in DER or PEM, and is ignored", path)

    def _reject(self, certificate: x509.Certificate) -> Path:
        path = self._rejected / f"{certificate.fingerprint(hashes.SHA1()).hex()}.der"  # the thumbprint clients show
        with suppress(OSError):
            if not path.exists():
                earlier = sorted(self._rejected.glob("*.der"), key=lambda other: other.stat().st_mtime, reverse=True)
                for oldest in earlier[MAX_REJECTED - 1 :]:
                    oldest.unlink()
                path.write_bytes(certificate.public_bytes(_DER))
        return path


def _is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _has_issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        return authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca and _is_current(authority)
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
