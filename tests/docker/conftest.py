"""These tests need a Docker engine and a base image. Without them they skip; in CI, they fail."""

import pytest

from rackmsr_deploy.containers import engine as connection
from rackmsr_deploy.containers import image as images
from rackmsr_deploy.errors import NoDocker
from tests.support import require


@pytest.fixture(scope="session")
def built():
    """The engine, and the image of the code under test; or why there is none."""
    try:
        client = connection.connect()
        return client, images.ensure(client)
    except NoDocker as error:
        return None, str(error)


@pytest.fixture(scope="module", autouse=True)
def engine(built):
    client, image = built
    require(client, f"Docker: {image}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RACKMSR_IMAGE", image)
        yield client
