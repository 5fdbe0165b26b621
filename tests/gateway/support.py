"""What the gateway's tests share."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

import pytest
from botocore.exceptions import ClientError

from rackmsr_gateway.s3.errors import S3Error

MIB = 1 << 20


@contextmanager
def refused(code: str, saying: str = "") -> Iterator[None]:
    """The block fails with this S3 error, whether from the gateway's own code or through boto3."""
    with pytest.raises((S3Error, ClientError)) as caught:
        yield
    error = caught.value
    assert (error.code if isinstance(error, S3Error) else error.response["Error"]["Code"]) == code, error
    assert saying in str(error)


def program(name: str, package: str) -> str:
    """The path of a program. Without it the test is skipped, except in CI, which must install it."""
    if path := shutil.which(name):
        return path
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {name}: install {package}")
