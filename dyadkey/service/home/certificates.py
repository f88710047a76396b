"""Pairing issues the key API's certificates. The CA's key is never stored, so no others can be
issued later."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dyadkey.protocol.types import Role
from dyadkey.service.home.files import write_secret

_LIFETIME = timedelta(days=3653)
_CLOCK_SKEW = timedelta(days=1)
_LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")
_WILDCARDS = ("0.0.0.0", "::")


def kme_name(pair: str, role: Role) -> str:
    """Return the name in a service's certificate, which is also its KME ID."""
    return f"{pair}-{role}"


def certificate_name(certificate_file: Path) -> str | None:
    """Return a certificate's common name, or else its first DNS name.

    Return None if it has neither, or if the file cannot be read as a certificate.
    """
    try:
        certificate = x509.load_pem_x509_certificate(certificate_file.read_bytes())
        if names := certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME):
            return str(names[0].value)
        others = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return next(iter(others.value.get_values_for_type(x509.DNSName)), None)
    except (OSError, ValueError, x509.ExtensionNotFound):
        return None


class Authority:
    """This is a pair's certificate authority. Its key exists only in memory."""

    def __init__(self, pair: str) -> None:
        self._pair = pair
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"dyadkey pair {pair}")
        self._certificate = self._sign(self._name, self._key, is_ca=True)

    def write_certificates(self, folder: Path, role: Role, sae_id: str, hosts: list[str]) -> None:
        """Write the certificates of the CA, the server, and the one application that it serves."""
        folder.mkdir(0o700)
        write_secret(folder / "ca.pem", self._certificate)
        names = dict.fromkeys(host for host in (*hosts, *_LOCAL_NAMES) if host not in _WILDCARDS)
        self._issue(
            folder / "server",
            kme_name(self._pair, role),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
            x509.SubjectAlternativeName(map(_alternative_name, names)),
        )
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
        self._issue(folder / "client", sae_id, usage)

    def _issue(self, stem: Path, subject: str, *extensions: x509.ExtensionType) -> None:
        """Write a new private key to `<stem>.key`, and its certificate to `<stem>.pem`."""
        key = ec.generate_private_key(ec.SECP256R1())
        private = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        write_secret(stem.with_suffix(".key"), private.decode())
        write_secret(stem.with_suffix(".pem"), self._sign(_name(subject), key, *extensions))

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        *extensions: x509.ExtensionType,
        is_ca: bool = False,
    ) -> str:
        now, public = datetime.now(UTC), key.public_key()
        builder = x509.CertificateBuilder(
            self._name,
            subject,
            public,
            x509.random_serial_number(),
            now - _CLOCK_SKEW,
            now + _LIFETIME,
        )
        builder = builder.add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        builder = builder.add_extension(_key_usage(is_ca), critical=True)
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(public),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        )
        for extension in (*identifiers, *extensions):
            builder = builder.add_extension(extension, critical=False)
        certificate = builder.sign(self._key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM).decode()


def _key_usage(is_ca: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
