"""Builds the image from this very installation, as wheels, so that the build itself needs no network.

`python -m rackmsr_deploy.containers.image FOLDER` leaves those wheels where the Dockerfile looks for them.
"""

import base64
import hashlib
import importlib.metadata
import importlib.util
import json
import os
import platform
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import docker
from docker.errors import APIError, BuildError, ImageNotFound

from rackmsr_deploy.containers import dependencies, engine
from rackmsr_deploy.errors import DeployError, NoDocker

DEBIAN_BASE = "rackmsr-base"
OFFICIAL_BASE = "python:3.11-slim"

_DOCKERFILE = Path(__file__).with_name("Dockerfile")
_DESCRIBE = (
    "import json, platform as p; print(json.dumps([p.python_version(), p.machine(), p.libc_ver()[1]]))"
)


def ensure(client: docker.DockerClient) -> str:
    """The name of an image of this code, built if there is none."""
    if given := os.environ.get("RACKMSR_IMAGE"):
        return _fetch(client, given)
    base, files = ensure_base(client), _project_files()
    digest = hashlib.sha256(f"{client.images.get(base).id}".encode() + _DOCKERFILE.read_bytes())
    for name, contents in files.items():
        digest.update(f"\0{name}\0{len(contents)}\0".encode() + contents)
    name = f"rackmsr:{_installed().version}-{digest.hexdigest()[:12]}"
    if _exists(client, name):
        return name
    with tempfile.TemporaryDirectory(prefix="rackmsr-image-") as context:
        wheels = Path(context, "deploy", "wheels")
        _gather(client, base, files, wheels)
        shutil.copyfile(_DOCKERFILE, wheels.with_name("Dockerfile"))
        try:
            client.images.build(
                path=context,
                dockerfile="deploy/Dockerfile",
                tag=name,
                buildargs={"BASE_IMAGE": base},
                rm=True,
                forcerm=True,
            )
        except BuildError as error:
            said = "".join(
                str(entry.get("stream", "")) for entry in error.build_log if isinstance(entry, dict)
            )
            errors = [line for line in said.splitlines() if "error" in line.lower()]
            raise DeployError(f"the image did not build: {errors[-1] if errors else error.msg}") from None
    return name


def ensure_base(client: docker.DockerClient) -> str:
    default = DEBIAN_BASE if _exists(client, DEBIAN_BASE) else OFFICIAL_BASE
    return _fetch(client, os.environ.get("RACKMSR_BASE_IMAGE") or default)


def _exists(client: docker.DockerClient, name: str) -> bool:
    try:
        client.images.get(name)
    except ImageNotFound:
        return False
    return True


def _fetch(client: docker.DockerClient, name: str) -> str:
    try:
        if not _exists(client, name):
            client.images.pull(name)
    except APIError:
        raise NoDocker(
            f"the image {name} is not here and cannot be pulled.\n"
            "With no registry in reach, `make base-image` in the source tree builds a base."
        ) from None
    return name


def _gather(client: docker.DockerClient, base: str, files: dict[str, bytes], target: Path) -> None:
    """The dependencies go in `target`, and rackmsr's own wheel in `target`/project."""
    described = client.containers.run(
        base, ["-c", _DESCRIBE], entrypoint="python3", network_mode="none", remove=True
    )
    python, machine, glibc = json.loads(described)
    if (platform.system(), platform.machine()) != ("Linux", machine) or not glibc:
        raise DeployError(
            f"this installation's compiled kernel does not run in {base} on {machine}.\n"
            "Build from source with `docker compose build` in deploy/, and set RACKMSR_IMAGE=rackmsr."
        )
    fetched = dependencies.fetch(dependencies.of(_installed()), python, machine, glibc)
    (target / "project").mkdir(parents=True, exist_ok=True)
    for stale in list(target.rglob("*.whl")):
        stale.unlink()
    for wheel in fetched.glob("*.whl"):
        shutil.copyfile(wheel, target / wheel.name)
    _write_wheel(files, target / "project", f"py3-none-linux_{machine}")


def _installed() -> importlib.metadata.Distribution:
    """What pip installed, rather than the egg-info that a build leaves in a checkout."""
    for found in importlib.metadata.distributions(name="rackmsr"):
        if found.read_text("METADATA"):
            return found
    raise DeployError("the image is built from an installed rackmsr, and there is none: `pip install .`")


def _project_files() -> dict[str, bytes]:
    """What rackmsr's wheel holds, read from wherever it is installed: a wheel or a checkout."""
    installed, files = _installed(), {}
    for package in sorted((installed.read_text("top_level.txt") or "").split()):
        spec = importlib.util.find_spec(package)
        for root in map(Path, spec.submodule_search_locations or [] if spec else []):
            for path in sorted(root.rglob("*")):
                if path.is_file() and "__pycache__" not in path.parts:
                    files[f"{package}/{path.relative_to(root)}"] = path.read_bytes()
    for name in ("METADATA", "entry_points.txt", "top_level.txt", "licenses/LICENSE"):
        if text := installed.read_text(name):
            files[f"rackmsr-{installed.version}.dist-info/{name}"] = text.encode()
    return files


def _write_wheel(files: dict[str, bytes], folder: Path, tag: str) -> None:
    stem = f"rackmsr-{_installed().version}"
    wheel = f"Wheel-Version: 1.0\nGenerator: rackmsr\nRoot-Is-Purelib: false\nTag: {tag}\n"
    record = [f"{stem}.dist-info/RECORD,,"]
    with zipfile.ZipFile(folder / f"{stem}-{tag}.whl", "w") as archive:
        for name, contents in (files | {f"{stem}.dist-info/WHEEL": wheel.encode()}).items():
            # A bare ZipInfo has a fixed date, so the same code makes the same wheel and Docker's cache holds.
            archive.writestr(zipfile.ZipInfo(name), contents)
            digest = base64.urlsafe_b64encode(hashlib.sha256(contents).digest()).rstrip(b"=").decode()
            record.append(f"{name},sha256={digest},{len(contents)}")
        archive.writestr(zipfile.ZipInfo(f"{stem}.dist-info/RECORD"), "\n".join(record) + "\n")


if __name__ == "__main__":
    try:
        with engine.plain_errors():
            connection = engine.connect()
            _gather(connection, ensure_base(connection), _project_files(), Path(sys.argv[1]))
    except DeployError as failure:
        sys.exit(str(failure))
