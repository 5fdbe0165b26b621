"""A catalog of each kind."""

import pytest

from rackmsr_coordinator.catalog.engines import open_engine, transact


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/what? 100%/catalog"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def run(url):
    engine = open_engine(url)
    yield lambda work, *args, **kwargs: transact(engine, "jot", lambda db: work(db, *args, **kwargs))
    engine.dispose()
