"""The connection to the Docker engine, and its failures as plain lines."""

from collections.abc import Iterator
from contextlib import contextmanager

import docker
from docker.errors import APIError, DockerException
from requests import RequestException

from rackmsr_deploy.errors import DeployError, NoDocker

# Longer than any wait inside a container, which an exec sits through in silence.
_CALL_SECONDS = 300
_CONNECTIONS = 32


def connect() -> docker.DockerClient:
    try:
        return docker.from_env(timeout=_CALL_SECONDS, max_pool_size=_CONNECTIONS)
    except (DockerException, RequestException) as error:
        if "Permission denied" in str(error):
            raise NoDocker("this user may not use the Docker engine: join the group `docker`") from None
        raise NoDocker(
            "no Docker engine answers. Start one or set DOCKER_HOST; a cluster without --docker needs none"
        ) from None


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except APIError as error:
        raise DeployError(f"Docker: {error.explanation or error}") from None
    except (DockerException, RequestException) as error:
        raise DeployError(f"Docker: {error}") from None
