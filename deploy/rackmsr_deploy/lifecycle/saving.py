"""Keeps a cluster's folder in step with its configuration."""

from dataclasses import replace

from rackmsr_deploy.config import addresses, builder, toml_file
from rackmsr_deploy.config.model import GATEWAY, Config
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder, Inventory, write_private
from rackmsr_deploy.processes import launch
from rackmsr_deploy.secrets import credentials


def configure(folder: Folder, options: Options) -> Config:
    """What `options` make of the folder's cluster, or of a new one. Writes nothing."""
    if not folder.config.exists():
        folder.check_unused()
        return builder.configure(None, options)
    if folder.copy_note.exists():
        raise DeployError(f"{folder.root} is one host's copy. Run this in the folder that it was copied from")
    existing, made = toml_file.read(folder.config, check=False), folder.inventory()
    if made and (made.id, made.code) != (existing.id, existing.code.model_dump()):
        before = ", ".join(f"{name} = {value}" for name, value in {"id": made.id, **made.code}.items())
        raise DeployError(f"{folder.config}: id and [code] cannot change.\nThey were: {before}")
    return builder.configure(existing, options)


def check_renewable(config: Config) -> None:
    if not config.tls.enabled:
        raise DeployError("this cluster has no certificates to renew. `--tls` turns TLS on")
    if config.tls.certificate_file:
        raise DeployError(
            f"this cluster's certificates are your own. Replace {config.tls.certificate_file} and its key, "
            "and run this without --renew-certificates"
        )


def save(
    folder: Folder,
    config: Config,
    catalog: str | None = None,
    *,
    for_compose: bool = False,
    renew: bool = False,
) -> None:
    """Write cluster.toml and all that follows from it. `catalog` is a URL that may hold a password.

    With `for_compose`, Compose names the containers itself, and clients run among them.
    With `renew`, every host gets a new certificate.
    """
    # A copy lacks secrets on purpose, and new ones would cut its host off.
    is_original = not folder.copy_note.exists()
    if not folder.config.exists():
        toml_file.write(folder.config, config)
    if is_original:
        credentials.ensure(folder, config, renew=renew)
    if catalog:
        credentials.keep_catalog_password(folder, catalog)
    toml_file.write(folder.config, config)
    if not is_original:
        return
    made = inventory(folder, config)
    reachable = config.coordinators if for_compose else made.coordinators
    write_private(folder.client, credentials.client_file(folder, config, reachable.values()))
    folder.record(replace(made, containers={}) if for_compose else made)
    for host, members in config.hosts().items() if config.driver == "hosts" else ():
        for path, contents in credentials.bundle(folder, config, members).items():
            write_private(folder.hosts / host / path, contents)


def inventory(folder: Folder, config: Config) -> Inventory:
    reachable = {
        entrance: address for member in config.members() for entrance, address in member.entrances.items()
    }
    reachable |= {name: f"{addresses.LOOPBACK}:{port}" for name, port in config.published.items()}
    scheme = "https" if config.tls.enabled else "http"
    urls = {
        m.name: [f"{scheme}://{reachable[entrance]}" for entrance in m.entrances]
        for m in config.members("gateway")
    }
    s3_url, dashboard_url = urls.pop(GATEWAY, (None, None))
    containers = config.hosts() if config.driver == "docker" else {}
    return Inventory(
        id=config.id,
        driver=config.driver,
        code=config.code.model_dump(),
        catalog=launch.catalog_location(folder, config),
        tls=config.tls.enabled,
        data_dirs={node.name: str(launch.data_dir(folder, config, node)) for node in config.members("node")},
        containers={name: builder.docker_name(config.id, name) for name in containers},
        coordinators={name: reachable[name] for name in config.coordinators},
        s3_url=s3_url,
        dashboard_url=dashboard_url,
        more_gateways=urls,
    )
