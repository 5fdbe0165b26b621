"""A process's certificate, key and CA, which follow their files while it runs.

A thread of its own reads the files, so that all else here is a look at memory.
"""

# ruff: noqa: TID251 (like `channels`, this is the real network)

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import grpc

from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.rpc.channels import read_credential
from rackmsr_proto.v1.settings_pb2 import Settings

log = logging.getLogger(__name__)

# How long a process may take to notice new files.
LOOK_SECONDS = 1.0


@dataclass(frozen=True)
class Chain:
    """Files that fit together, and the Unix times between which every link up to the CA is valid."""

    ca: bytes = field(repr=False)
    certificate: bytes = field(repr=False)
    key: bytes = field(repr=False)
    start: float
    end: float

    def lapse(self) -> str:
        """Why no peer would accept it now, or nothing."""
        if (now := time.time()) > self.end:
            return f"expired on {_date(self.end)}"
        return f"is not yet valid: it starts on {_date(self.start)}" if now < self.start else ""


class Certificates:
    """`chain` is the last set of files that could be used. At first, it may be one that has lapsed."""

    def __init__(self, ca_file: str, certificate_file: str, key_file: str) -> None:
        self._files = (ca_file, certificate_file, key_file)
        self._complaint = ""
        # Run in the thread before a chain is taken up. One that raises InvalidArgument puts that off.
        self.on_renewal: list[Callable[[], None]] = []
        self.chain = self._check(self._read())
        if lapse := self.chain.lapse():
            log.warning("the certificate %s or its CA %s", certificate_file, lapse)
        threading.Thread(target=self._follow, name="certificates", daemon=True).start()

    def server_credentials(self, *, mutual: bool) -> grpc.ServerCredentials:
        served = self.chain

        def configuration() -> grpc.ServerCertificateConfiguration:
            pair = (served.key, served.certificate)
            return grpc.ssl_server_certificate_configuration([pair], served.ca if mutual else None)

        def renewed() -> grpc.ServerCertificateConfiguration | None:
            """gRPC asks before each handshake."""
            nonlocal served
            if served is self.chain:
                return None
            served = self.chain
            return configuration()

        return grpc.dynamic_ssl_server_credentials(configuration(), renewed, mutual)  # type: ignore[arg-type]

    def _follow(self) -> None:
        while True:
            time.sleep(LOOK_SECONDS)
            try:
                self._renew()
                self._complaint = ""
            except InvalidArgument as error:
                if self._complaint != str(error):
                    self._complaint = str(error)
                    log.warning("keeping the certificate in use: %s", error)

    def _renew(self) -> None:
        if (contents := self._read()) == [self.chain.ca, self.chain.certificate, self.chain.key]:
            return
        chain = self._check(contents)
        if lapse := chain.lapse():
            raise InvalidArgument(f"{self._files[1]} or its CA {lapse}")
        for action in self.on_renewal:
            action()
        self.chain = chain
        log.info("took up a new certificate, valid until %s", _date(chain.end))

    def _read(self) -> list[bytes]:
        return [read_credential(file) for file in self._files]

    def _check(self, contents: list[bytes]) -> Chain:
        from rackmsr_proto.rpc import validity  # Only with TLS: cryptography is large, and slow to load.

        ca, certificate, key = contents
        try:
            return Chain(ca, certificate, key, *validity.period(ca, certificate, key))
        except ValueError as error:
            raise InvalidArgument(f"cannot use the certificate {self._files[1]}: {error}") from None


_followed: dict[tuple[str, str, str], Certificates] = {}


def follow(ca_file: str, certificate_file: str, key_file: str) -> Certificates:
    """Only the first call for these files reads them, so make it before the event loop starts."""
    if (files := (ca_file, certificate_file, key_file)) not in _followed:
        _followed[files] = Certificates(*files)
    return _followed[files]


def of_role(settings: Settings) -> Certificates | None:
    return (
        follow(settings.ca_file, settings.certificate_file, settings.key_file) if settings.ca_file else None
    )


def certificate_end() -> float:
    """The Unix time at which this process's certificate or its CA ends, whichever is first; 0 without TLS."""
    return min((each.chain.end for each in _followed.values()), default=0.0)


def _date(unix_seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(unix_seconds))
