"""The TLS certificate and the nodes' keys."""

import ipaddress
import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from flower_ota.channel.checks import InputError
from flower_ota.engines.control import SuperLink
from flower_ota.errors import RunError

_VALID_DAYS = 730
# The names that the compose files and a test on one machine use.
_OWN_NAMES = ("localhost", "127.0.0.1", "superlink", "gateway")


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not host or not host.isascii() or set(host) & set(":/ "):
            raise InputError(
                f"--host: '{host}' is not a host name or an address. Give it with no port."
            ) from None
        return x509.DNSName(host)


def _certificates(hosts: Sequence[str], server_key: ec.EllipticCurvePrivateKey) -> tuple[bytes, bytes]:
    """Return an authority's certificate and the server's. The authority's key is then dropped."""
    signer, now = ec.generate_private_key(ec.SECP384R1()), datetime.now(UTC)
    issuer = x509.Name.from_rfc4514_string("CN=flower-ota authority")

    def issue(
        subject: x509.Name, key: ec.EllipticCurvePrivateKey, *extensions: tuple[x509.ExtensionType, bool]
    ) -> bytes:
        valid = now - timedelta(days=1), now + timedelta(days=_VALID_DAYS)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), *valid
        )
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
        for extension, critical in extensions:
            builder = builder.add_extension(extension, critical)
        return builder.sign(signer, hashes.SHA384()).public_bytes(Encoding.PEM)

    signing_only = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    names = x509.SubjectAlternativeName(
        [_alternative_name(host) for host in dict.fromkeys([*hosts, *_OWN_NAMES])]
    )
    authority = issue(issuer, signer, (x509.BasicConstraints(True, 0), True), (signing_only, True))
    return authority, issue(x509.Name.from_rfc4514_string("CN=flower-ota server"), server_key, (names, False))


def write_keys(folder: Path, hosts: Sequence[str], nodes: int) -> None:
    """Write `server/`, with the nodes' public keys in `server/nodes/`, and `node-1/`, `node-2/` and so on."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder}: it is not empty, and keys are never overwritten. Name a new folder.")
    server_key = ec.generate_private_key(ec.SECP384R1())
    authority, certificate = _certificates(hosts, server_key)
    files = {
        ".gitignore": b"*\n",
        "server/ca.crt": authority,
        "server/server.crt": certificate,
        "server/server.key": server_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    }
    for name in (f"node-{number}" for number in range(1, nodes + 1)):
        key = ec.generate_private_key(ec.SECP384R1())
        files[f"{name}/ca.crt"] = authority
        files[f"{name}/node.key"] = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
        files[f"server/nodes/{name}.pub"] = key.public_key().public_bytes(
            Encoding.OpenSSH, PublicFormat.OpenSSH
        )
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        mode = 0o600 if name.endswith(".key") else 0o644
        with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)


def register_nodes(folder: Path, superlink: SuperLink) -> int:
    """Register every public key in the folder that is not registered yet, and return how many there are."""
    keys = sorted(folder.glob("*.pub"))
    if not keys:
        raise InputError(
            f"{folder}: it holds no .pub file. Make keys with `flower-ota keys`, and name server/nodes."
        )
    for key in keys:
        try:
            superlink.call("supernode", "register", str(key))
        except RunError as error:
            if "already" not in str(error).lower():
                raise
    return len(keys)
