"""One certificate for each host, good as both server and client: from a generated CA or the user's own."""

import datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from rackmsr_deploy.config import addresses
from rackmsr_deploy.config.model import Config
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder, write_private
from rackmsr_proto.rpc import validity

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

_CA_LIFE = datetime.timedelta(days=20 * 365)
_HOST_LIFE = datetime.timedelta(days=825)
_RENEW_BEFORE = datetime.timedelta(days=90)
_CLOCK_SKEW = datetime.timedelta(days=1)
_USES = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]


def ensure(folder: Folder, config: Config, *, renew: bool = False) -> None:
    """Leave the CA and a current certificate for every host in `folder`, where the roles look for them.

    `renew` replaces the certificates that are signed here even if they are not near their end.
    """
    tls, root = config.tls, folder.root
    hosts: dict[str, set[str]] = {}
    for member in config.members():
        names = hosts.setdefault(member.host, set())
        names.update(addresses.split(address)[0] for address in member.addresses)
        if config.driver == "docker" and not member.rack:
            names.add(addresses.LOOPBACK)

    if tls.ca_file and tls.certificate_file and tls.key_file:
        _certificates(root / tls.ca_file)
        for host, names in hosts.items():
            chain, key = (
                root / path.replace("{host}", host) for path in (tls.certificate_file, tls.key_file)
            )
            _check_given(chain, key, root / tls.ca_file, names)
            write_private(folder.certificate(host), chain.read_bytes())
            write_private(folder.key(host), key.read_bytes())
    else:
        if not tls.ca_file:
            _ensure_ca(folder, config.id)
        ca, ca_key = _pair(root / (tls.ca_file or folder.ca), root / (tls.ca_key_file or folder.ca_key))
        for host, names in hosts.items():
            if addresses.LOOPBACK in names:
                names.add("localhost")
            if config.s3_domain and any(gateway.host == host for gateway in config.members("gateway")):
                names.update((config.s3_domain, f"*.{config.s3_domain}"))
            if renew or not _is_current(folder, host, names, ca):
                _issue(folder, host, names, ca, ca_key)
    if tls.ca_file:
        write_private(folder.ca, (root / tls.ca_file).read_bytes())
        if folder.ca_key != root / (tls.ca_key_file or ""):
            folder.ca_key.unlink(missing_ok=True)


def _ensure_ca(folder: Folder, cluster_id: str) -> None:
    """Near its end it is signed again with the same key and name, so that either issue accepts every host."""
    if folder.ca.exists() and folder.ca_key.exists():
        ca, key = _matching(folder.ca, folder.ca_key)
        if ca.not_valid_before_utc <= _now() < ca.not_valid_after_utc - _HOST_LIFE:
            return
        name = ca.subject
    else:
        key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"rackmsr {cluster_id} CA")
    builder = _builder(name, key, _CA_LIFE, is_ca=True).issuer_name(name)
    _save(builder.sign(key, hashes.SHA256()), key, folder.ca, folder.ca_key)


def _issue(folder: Folder, host: str, names: set[str], ca: x509.Certificate, ca_key: Key) -> None:
    key = ec.generate_private_key(ec.SECP256R1())
    try:
        identifier = ca.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value
    except x509.ExtensionNotFound:
        identifier = x509.SubjectKeyIdentifier.from_public_key(ca_key.public_key())
    alternatives = [
        x509.IPAddress(ip) if (ip := addresses.as_ip(name)) else x509.DNSName(name) for name in sorted(names)
    ]
    builder = (
        _builder(_name(f"rackmsr {host}"[:64]), key, _HOST_LIFE, is_ca=False)
        .issuer_name(ca.subject)
        .add_extension(x509.SubjectAlternativeName(alternatives), critical=False)
        .add_extension(x509.ExtendedKeyUsage(_USES), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(identifier), False)
    )
    _save(builder.sign(ca_key, hashes.SHA256()), key, folder.certificate(host), folder.key(host))


def _builder(name: x509.Name, key: Key, life: datetime.timedelta, *, is_ca: bool) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_now() - _CLOCK_SKEW)
        .not_valid_after(_now() - _CLOCK_SKEW + life)
        .add_extension(x509.BasicConstraints(ca=is_ca, path_length=0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _save(certificate: x509.Certificate, key: Key, certificate_path: Path, key_path: Path) -> None:
    pem = serialization.Encoding.PEM
    write_private(
        key_path, key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    write_private(certificate_path, certificate.public_bytes(pem))


def _is_current(folder: Folder, host: str, names: set[str], ca: x509.Certificate) -> bool:
    try:
        certificate, _ = _pair(folder.certificate(host), folder.key(host))
    except DeployError:
        return False
    fresh = certificate.not_valid_after_utc > _now() + _RENEW_BEFORE
    return fresh and validity.signed_by(certificate, ca) and not _uncovered(certificate, names)


def _check_given(chain: Path, key: Path, ca: Path, names: set[str]) -> None:
    """Name now what would otherwise show only as failed handshakes."""
    certificate, _ = _pair(chain, key)
    try:
        period = validity.period(_read(ca), _read(chain), _read(key))
    except ValueError as error:
        raise DeployError(f"cannot use the certificate {chain} with the CA {ca}: {error}") from None
    start, end = (datetime.datetime.fromtimestamp(moment, datetime.UTC) for moment in period)
    _check_dates(f"a CA of {chain}", start, end)
    if uncovered := _uncovered(certificate, names):
        raise DeployError(f"the certificate {chain} lacks the subject alternative name {uncovered[0]}")
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.ExtendedKeyUsage) and not set(_USES) <= set(extension.value):
            raise DeployError(f"the certificate {chain} must allow both serverAuth and clientAuth")


def _uncovered(certificate: x509.Certificate, names: set[str]) -> list[str]:
    covered = set()
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            covered = {str(name.value).lower() for name in extension.value}
    spellings = {
        name: {str(ip)} if (ip := addresses.as_ip(name)) else {name, f"*.{name.partition('.')[2]}"}
        for name in map(str.lower, names)
    }
    return sorted(name for name, accepted in spellings.items() if not accepted & covered)


def _pair(certificate_path: Path, key_path: Path) -> tuple[x509.Certificate, Key]:
    certificate, key = _matching(certificate_path, key_path)
    _check_dates(str(certificate_path), certificate.not_valid_before_utc, certificate.not_valid_after_utc)
    return certificate, key


def _check_dates(what: str, start: datetime.datetime, end: datetime.datetime) -> None:
    if end < _now():
        raise DeployError(f"{what} expired on {end:%Y-%m-%d}")
    if _now() < start:
        raise DeployError(f"{what} is not yet valid: it starts on {start:%Y-%m-%d %H:%M} UTC")


def _matching(certificate_path: Path, key_path: Path) -> tuple[x509.Certificate, Key]:
    certificate = _certificates(certificate_path)[0]
    try:
        key = serialization.load_pem_private_key(_read(key_path), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Key):
        raise DeployError(f"{key_path} is not an RSA or EC private key in PEM form without a passphrase")
    if key.public_key() != certificate.public_key():
        raise DeployError(f"{key_path} is not the key of {certificate_path}")
    return certificate, key


def _certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except ValueError:
        raise DeployError(f"{path} is not a certificate in PEM form") from None


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise DeployError(f"cannot read {path}: {error.strerror}") from None


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)
