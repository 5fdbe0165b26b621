"""Whether a certificate, its key and a CA fit together, and from when to when."""

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from rackmsr_proto.rpc.channels import is_whole_pem


def period(ca: bytes, certificate: bytes, key: bytes) -> tuple[float, float]:
    """The Unix times between which the whole chain is valid. ValueError if these PEM files make none."""
    trusted, links = _parse(ca, "its CA"), _parse(certificate, "it")
    try:
        public_key = load_pem_private_key(key, password=None).public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("its key is not a whole private key in PEM form without a passphrase") from None
    if public_key != links[0].public_key():
        raise ValueError("the key belongs to another certificate")
    path = [links[0]]
    while not signed_by(path[-1], path[-1]):
        issuers = [each for each in trusted + links if each not in path and signed_by(path[-1], each)]
        if not issuers:
            break
        # A file of CAs may hold an old issue of one beside the new.
        path.append(max(issuers, key=lambda each: (each in trusted, each.not_valid_after_utc)))
    if not any(link in trusted for link in path):
        raise ValueError("it was not signed by the CA")
    start = max(link.not_valid_before_utc for link in path)
    return start.timestamp(), min(link.not_valid_after_utc for link in path).timestamp()


def signed_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _parse(pem: bytes, what: str) -> list[x509.Certificate]:
    try:
        if is_whole_pem(pem):
            return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        pass
    raise ValueError(f"{what} is not a whole certificate in PEM form")
