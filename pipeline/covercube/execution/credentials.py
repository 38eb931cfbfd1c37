"""Make the credentials for mutual TLS in covercube's clusters, since a scheduler or a worker runs whatever it is sent.

One file holds a key and its self-signed certificate. Every party shows that certificate and trusts no other. `python -m
covercube.execution.credentials FILE` writes such a file, unless it exists.
"""

import os
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FILE_NAME = "covercube-tls.pem"
_ROLES = ("scheduler", "worker", "client")
# Nothing trusts the certificate after its run, so dates could only refuse a long run or a node whose clock is wrong.
# Dask's Security.temporary() would do both. The last date is RFC 5280's for "no expiry".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def new_credentials() -> bytes:
    """Make a key and its certificate, as PEM. An elliptic-curve key takes a millisecond, and an RSA key a hundred."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "covercube")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_UNTIL,
    ).sign(key, SHA256())
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + certificate.public_bytes(Encoding.PEM)


def write_private(path: Path, content: bytes) -> Path:
    """Write a new file that no other account can read at any moment."""
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
    return path


def security_from(path: Path) -> Any:
    """Return a distributed.Security that uses this file in every role.

    Ciphers from Dask's configuration are ignored, as they may be for another kind of key.
    """
    from distributed import Security

    files = {f"tls_{role}_{part}": str(path) for role in _ROLES for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=str(path), tls_ciphers=None, **files)


def configured_security() -> Any | None:
    """Return the user's own distributed.Security, if Dask's configuration has a certificate for every role."""
    from distributed import Security

    security = Security(require_encryption=True)
    is_whole = security.tls_ca_file and all(security.get_tls_config_for_role(role)["cert"] for role in _ROLES)
    return security if is_whole else None


if __name__ == "__main__" and not Path(sys.argv[1]).exists():
    write_private(Path(sys.argv[1]), new_credentials())
