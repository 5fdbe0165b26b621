"""Makes a cluster's secrets, and says which of them each role may hold."""

import json
import secrets
from collections.abc import Iterable
from pathlib import Path

from rackmsr_deploy.config import catalog_url
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.folder import Folder, write_private


def ensure(folder: Folder, config: Config, *, renew: bool = False) -> None:
    """Make whatever is missing. So to replace a secret, delete its file and run `up`."""
    for path in (folder.cluster_token, folder.client_token):
        generate(path)
    if not folder.s3_credentials.exists():
        keys = {"access_key": "RK" + secrets.token_hex(9).upper(), "secret_key": secrets.token_hex(20)}
        write_private(folder.s3_credentials, json.dumps(keys).encode())
    if config.tls.enabled:
        from rackmsr_deploy.secrets import certificates  # cryptography is slow to load

        certificates.ensure(folder, config, renew=renew)


def generate(path: Path) -> None:
    if not path.exists():
        write_private(path, f"{secrets.token_hex(32)}\n".encode())


def keep_catalog_password(folder: Folder, url: str) -> None:
    if password := catalog_url.split_password(url)[1]:
        write_private(folder.catalog_password, password.encode())


def needed_by(folder: Folder, config: Config, members: Iterable[Member]) -> list[Path]:
    """The files that these members read. The CA's key is never among them."""
    paths = set()
    for member in members:
        if member.role != "gateway":
            paths.add(folder.cluster_token)
        if member.role in ("coordinator", "gateway"):
            paths.add(folder.client_token)
        if member.role == "gateway":
            paths.add(folder.s3_credentials)
        if member.role == "coordinator" and folder.catalog_password.exists():
            paths.add(folder.catalog_password)
        if config.tls.enabled:
            paths |= {folder.ca, folder.certificate(member.host), folder.key(member.host)}
    return sorted(paths)


def client_file(folder: Folder, config: Config, coordinators: Iterable[str]) -> bytes:
    """What `Client.open` reads."""
    settings = {
        "coordinators": list(coordinators),
        "token_file": str(folder.client_token.relative_to(folder.root)),
        "ca_file": str(folder.ca.relative_to(folder.root)) if config.tls.enabled else None,
    }
    return json.dumps(settings, indent=2).encode()


def bundle(folder: Folder, config: Config, members: list[Member]) -> dict[str, bytes]:
    """The cluster folder of a host or container that runs only `members`, by relative path."""
    paths = [folder.config, *needed_by(folder, config, members)]
    files = {str(path.relative_to(folder.root)): path.read_bytes() for path in paths}
    files[folder.copy_note.name] = b"One host's part of a cluster folder. Make changes in the original.\n"
    if folder.client_token in paths:
        files[folder.client.name] = client_file(folder, config, config.coordinators.values())
    return files
