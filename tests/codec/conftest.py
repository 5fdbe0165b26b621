import subprocess
from functools import partial

import pytest

from rackmsr_codec import kernel
from rackmsr_codec.program import Program
from tests.codec import builds

_DRIVERS = {
    "neon-under-qemu": builds.neon,
    "avx2-gfni-modelled": partial(builds.modelled, path="avx2-gfni"),
    "avx512-gfni-modelled": partial(builds.modelled, path="avx512-gfni"),
    "fastest-sanitized": partial(builds.sanitized, path=kernel.supported_paths()[0]),
}


@pytest.fixture(scope="session")
def driver_commands():
    """The drivers built so far, by name."""
    return {}


@pytest.fixture(params=[*kernel.supported_paths(), *_DRIVERS])
def kernel_path(request, driver_commands, tmp_path_factory, monkeypatch):
    """Sends every program of the test down one path: each of this processor's, then each driver."""
    name = request.param
    if name not in _DRIVERS:
        with kernel.forced_path(name):
            yield
        return
    if name not in driver_commands:
        driver_commands[name] = _DRIVERS[name](tmp_path_factory.mktemp(name))
    with subprocess.Popen(driver_commands[name], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        monkeypatch.setattr(Program, "run", lambda *arguments: builds.run_in(driver, *arguments))
        yield
    assert driver.returncode == 0
