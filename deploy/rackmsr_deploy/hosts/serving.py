"""`rackmsr serve`: one role of cluster.toml in the foreground."""

import os
import socket
from pathlib import Path

from rackmsr_deploy.config import toml_file
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.hosts import listening
from rackmsr_deploy.hosts.supervisor import supervise
from rackmsr_deploy.processes import launch
from rackmsr_deploy.processes.registry import Launch


def serve(root: Path, role: str, name: str | None) -> None:
    """A single role replaces this process, and so keeps nothing of the launcher in memory."""
    folder = Folder(root)
    run = Path(os.environ.get(listening.RUN_VARIABLE) or folder.run)
    _leave_a_closed_home()

    def load() -> list[Launch]:
        config = toml_file.read(folder.config)
        members = _choose(config, role, name)
        launches = [launch.prepare(folder, config, member) for member in members]
        if listening.RUN_VARIABLE in os.environ:
            listening.expect(
                run, {member.name: list(map(launch.listen, member.addresses)) for member in members}
            )
        return launches

    if role in ("rack", "host"):
        supervise(run, load)
    else:
        [only] = load()
        os.execve(only.command[0], only.command, only.full_environment())


def _leave_a_closed_home() -> None:
    """libpq goes on without TLS if it may not look for ~/.postgresql, as under a unit's ProtectHome=yes."""
    try:
        Path("~/.postgresql/postgresql.crt").expanduser().stat()
    except PermissionError:
        os.environ["HOME"] = "/nonexistent"
    except (OSError, RuntimeError):
        pass  # It is not there, or there is no home.


def _choose(config: Config, role: str, name: str | None) -> list[Member]:
    if role == "host":
        groups = config.hosts()
    elif role == "rack":
        groups = {rack: config.select(rack) for rack in config.racks}
    else:
        groups = {member.name: [member] for member in config.members() if member.role == role}
    if not groups:
        raise DeployError(f"cluster.toml has no {role}")
    if name is not None:
        if name not in groups:
            raise DeployError(f"cluster.toml has no {role} {name!r}. It has {_some(list(groups))}")
        return groups[name]
    if len(groups) == 1:
        return next(iter(groups.values()))
    own = {host for host in config.hosts() if _is_own(host)}
    here = [group for group, members in groups.items() if all(member.host in own for member in members)]
    if len(here) == 1 or (here and role == "host"):
        return [member for group in here for member in groups[group]]
    problem = f"more than one {role} has" if here else f"no {role} has"
    raise DeployError(f"{problem} an address of this machine. Name one: {_some(here or list(groups))}")


def _is_own(host: str) -> bool:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(address)
    except OSError:
        return False
    return True


def _some(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most] + ["…"] * (len(names) > most))
