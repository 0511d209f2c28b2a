"""Making the server's TLS certificate and the nodes' keys, and registering those keys with a SuperLink."""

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
# The certificate is always valid for these names, which the compose files and tests on one machine use.
_OWN_NAMES = ("localhost", "127.0.0.1", "superlink", "gateway")


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not host or not host.isascii() or set(host) & set(":/ "):
            raise InputError(
                f"--host: '{host}' is not a host name or an address. Give the name or the IP address alone, "
                "with no port."
            ) from None
        return x509.DNSName(host)


def _certificates(hosts: Sequence[str], server_key: ec.EllipticCurvePrivateKey) -> tuple[bytes, bytes]:
    """Return the certificate of a new certificate authority, and the server's certificate signed by it.

    The authority's private key is not stored, so it can never sign another certificate.
    """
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
    """Write the keys of a deployment into a new or empty folder.

    `server/` gets the server's certificate and key, and `server/nodes/` the nodes' public keys. Each of
    `node-1/`, `node-2/` and so on gets one node's private key. All of them get the authority's certificate.

    Args:
        folder: Where to write.
        hosts: The names or IP addresses by which the nodes will reach the server.
        nodes: The number of nodes.
    """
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
    """Register the folder's public keys, skipping those already registered, and return the number of keys."""
    keys = sorted(folder.glob("*.pub"))
    if not keys:
        raise InputError(
            f"{folder}: it holds no .pub file. Make keys with `flower-ota keys`, and give the folder "
            "server/nodes that it writes."
        )
    for key in keys:
        try:
            superlink.call("supernode", "register", str(key))
        except RunError as error:
            if "already" not in str(error).lower():
                raise
    return len(keys)
