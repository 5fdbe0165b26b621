"""Makes a copy of a cluster's folder a cluster of its own, or says what it would share with the original."""

from pathlib import Path

from rackmsr_deploy.config import builder, toml_file
from rackmsr_deploy.config.model import Config
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder, remove
from rackmsr_deploy.lifecycle import saving
from rackmsr_deploy.local.driver import LocalDriver
from rackmsr_proto.runtime import origin


def separate(folder: Folder, config: Config) -> Path | None:
    """If `folder` is a copy, give it other ports and tokens, and return its original.

    The cluster's id stays, as it is in every shard. So it is the tokens that keep the two apart, even where
    the copied catalog still has an address of the original's.
    """
    source = origin.original(folder.root)
    if source:
        has_config = Folder(source).config.exists()
        theirs = toml_file.read(Folder(source).config, check=False) if has_config else config
        if shared := _shared(folder, config, Folder(source), theirs):
            raise DeployError(
                f"{folder.root} is a copy of {source}, and would share {shared} with it.\n"
                f"{origin.instead(folder.root)}"
            )
        builder.avoid_ports(config, theirs)
        for path in (folder.run, folder.client_token):
            remove(path)
    elif not origin.is_displaced(folder.root):
        return None
    if config.driver == "local":
        LocalDriver(folder).stop()  # What ran on through a move between file systems has lost its files.
        remove(folder.cluster_token)  # With no original in sight too: it may only have been moved away.
    saving.save(folder, config)
    folder.stamp()
    return source


def _shared(folder: Folder, config: Config, source: Folder, theirs: Config) -> str:
    if config.driver == "docker":
        return f"the Docker containers and volumes {builder.docker_name(config.id, '*')}"
    if config.catalog == theirs.catalog and config.catalog.startswith("postgresql:"):
        return f"the catalog {config.catalog}"
    taken = _places(source, theirs)
    for place in _places(folder, config):
        if any(_is_same(place, other) for other in taken):
            return str(place.resolve())
    return ""


def _places(folder: Folder, config: Config) -> list[Path]:
    made = saving.inventory(folder, config)
    catalog = [] if made.catalog.startswith("postgresql:") else [made.catalog]
    return [*map(Path, [*made.data_dirs.values(), *catalog]), folder.secrets, folder.run]


def _is_same(one: Path, other: Path) -> bool:
    """By a link of either kind, or by a path that neither has made yet."""
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()
