"""These tests need a Docker engine and a base image. Without them they skip; in CI, they fail."""

import fcntl
import io
from pathlib import Path

import pytest

from rackmsr_deploy.containers import engine as connection
from rackmsr_deploy.containers import image as images
from rackmsr_deploy.errors import NoDocker
from tests.support import require

BARE_BASE = "rackmsr-test-base"


def without_compiled_modules(client, base):
    """The base as the official Python image is, whichever it is here."""
    recipe = f"FROM {base}\nRUN find /usr -name '*.pyc' -delete\n"
    client.images.build(fileobj=io.BytesIO(recipe.encode()), tag=BARE_BASE, rm=True, forcerm=True)
    return BARE_BASE


@pytest.fixture(scope="session")
def built():
    """The engine, and the image of the code under test; or why there is none."""
    try:
        client = connection.connect()
        with Path(__file__).open() as turn, pytest.MonkeyPatch.context() as patch:
            fcntl.flock(turn, fcntl.LOCK_EX)  # One worker builds, and the others find the image.
            patch.setenv("RACKMSR_BASE_IMAGE", without_compiled_modules(client, images.ensure_base(client)))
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
