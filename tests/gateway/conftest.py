import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.gateway.support import Gateway, program
from tests.harness import TINY

SHOWN_MS = 30_000


@pytest.fixture(scope="module", autouse=True)
def _no_outside_aws_settings():
    """Every S3 client here gets its endpoint and keys from the test, and looks nowhere else."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_"))]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "*")
        yield


@pytest.fixture(scope="module")
def gateway(request, start_module_cluster):
    """Over HTTP, unless a module asks for "https" by parametrizing this indirectly."""
    cluster = start_module_cluster(**TINY, gateway=True, tls=getattr(request, "param", "http") == "https")
    yield Gateway(cluster)
    assert "Traceback" not in cluster.log("gateway")
    cluster.down()


@pytest.fixture
def s3(gateway):
    return gateway.s3


@pytest.fixture
def bucket(s3):
    name = f"bucket-{os.urandom(4).hex()}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def page():
    path = program("chromium", "Debian's chromium")
    expect.set_options(timeout=SHOWN_MS)
    with sync_playwright() as playwright:
        # No name resolves, so the browser can reach nothing but the address that it is given.
        arguments = [
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        browser = playwright.chromium.launch(executable_path=path, args=[*arguments, "--no-proxy-server"])
        yield browser.new_page()
        browser.close()
