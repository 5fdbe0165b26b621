"""Flags that several commands share. A parameter whose type is a dataclass stands for all its fields."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

if TYPE_CHECKING:
    from rackmsr import Client
    from rackmsr_deploy.lifecycle.launcher import Cluster

Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Renew = Annotated[
    bool, Option("--renew-certificates", help="Give every host a new certificate now. Nothing restarts.")
]
Version = Annotated[bool, Option("--version", help="Print the version.")]


@dataclass(frozen=True, kw_only=True)
class Local:
    dir: Annotated[
        str | None, Option(envvar="RACKMSR_DIR", metavar="FOLDER", help="The cluster's folder: ./.rackmsr.")
    ] = None

    @property
    def root(self) -> Path:
        return Path(self.dir or ".rackmsr")

    def cluster(self) -> "Cluster":
        from rackmsr_deploy.lifecycle.launcher import Cluster

        return Cluster(self.root)


@dataclass(frozen=True, kw_only=True)
class Remote(Local):
    coordinator: Annotated[
        str | None,
        Option(envvar="RACKMSR_COORDINATOR", metavar="HOST:PORT,...", help="Reach a cluster elsewhere."),
    ] = None
    token_file: Annotated[
        str | None,
        Option(envvar="RACKMSR_TOKEN_FILE", metavar="FILE", help="Its client token; or set RACKMSR_TOKEN."),
    ] = None
    ca_file: Annotated[
        str | None, Option(envvar="RACKMSR_CA_FILE", metavar="FILE", help="Its CA, if it uses TLS.")
    ] = None

    def pass_on(self) -> None:
        """Make flags that came before the subcommand its defaults."""
        for name, value in asdict(self).items():
            if value:
                os.environ[f"RACKMSR_{name.upper()}"] = value

    def client(self) -> "Client":
        if self.coordinator:
            from rackmsr_deploy.lifecycle.remote import connect

            return connect(self.coordinator, self.token_file, self.ca_file, self.dir)
        from rackmsr import Client

        return Client.open(self.root)


def expand(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs to see it, with a flag for each field of its dataclass parameters."""
    groups: dict[str, Any] = {}
    parameters, shared = [], []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        if is_dataclass(kind := parameter.annotation):
            groups[parameter.name] = kind
            shared += [
                inspect.Parameter(
                    field.name, parameter.KEYWORD_ONLY, default=field.default, annotation=field.type
                )
                for field in fields(kind)
            ]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, kind in groups.items():
            values[name] = kind(**{field.name: values.pop(field.name) for field in fields(kind)})
        command(**values)

    expanded.__signature__ = inspect.Signature(parameters + shared)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters + shared}
    return expanded


def usage(message: str) -> typer.TyperException:
    error = typer.TyperException(message)
    error.exit_code = 2
    return error
