"""The Python names of every release are still there, and the guard sees each kind of break."""

import shutil

import pytest

from tests.compatibility.python_names import breaks, describe
from tests.compatibility.releases import RELEASES, TREE

OFFERED = {"rackmsr": None, "rackmsr.results": None}
SAMPLE = {
    "__init__": """
from rackmsr.client import Client, Missing, Span
__all__ = ["Client", "Missing", "Span"]
""",
    "client": """
from typing import NamedTuple
from rackmsr.results import Info
_PATIENCE = 2
class Error(Exception): ...
class Missing(Error, KeyError): ...
class Span(NamedTuple):
    start: int
    end: int
class Uploads:
    def __init__(self, transport): ...
    def abort(self) -> None: ...
class Client:
    def __init__(self, seconds: float = _PATIENCE) -> None:
        self.uploads = Uploads(None)
    @classmethod
    def open(cls) -> "Client": ...
    def __enter__(self): ...
    def get(self, key: str | bytes, offset: int = 0) -> Info: ...
    def _retry(self): ...
""",
    "results": """
from dataclasses import dataclass
@dataclass(frozen=True)
class Info:
    size: int
""",
}


def sample(root, old="", new=""):
    package = root / "client" / "rackmsr"
    package.mkdir(parents=True)
    assert old in "".join(SAMPLE.values())
    for name, code in SAMPLE.items():
        (package / f"{name}.py").write_text(code.replace(old, new))
    return describe(root, OFFERED)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return sample(tmp_path_factory.mktemp("released"))


def test_there_is_a_release_to_compare_with():
    assert RELEASES


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_release_loses_nothing(release):
    assert breaks((release / "python.txt").read_text(), describe(TREE)) == []


def test_a_break_in_a_copy_of_the_real_source_is_found(tmp_path):
    for folder in ("client", "codec", "proto"):
        shutil.copytree(
            TREE / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__", "*.so")
        )
    for path in (tmp_path / "client").rglob("*.py"):
        path.write_text(path.read_text().replace("def put_part(", "def send_part("))
    (tmp_path / "codec/rackmsr_codec/reference/bounds.py").unlink()
    assert breaks((RELEASES[0] / "python.txt").read_text(), describe(tmp_path)) == [
        "rackmsr_codec.reference.bounds: the module was removed",
        "returned.Uploads.put_part: Public object was removed",
    ]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"Missing", ', "", "rackmsr.Missing: Public object was removed"),
        ("from rackmsr.client", "if TYPE_CHECKING: from rackmsr.client", "rackmsr.Client: Public object was"),
        ("def get(", "def fetch(", "Client.get: Public object was removed"),
        ("def __enter__", "def _enter", "Client.__enter__: Public object was removed"),
        ("def abort", "def cancel", "Uploads.abort: Public object was removed"),
        ("offset:", "start:", "get(offset): Parameter was removed"),
        ("offset: int = 0", "offset: int", "get(offset): Parameter is now required"),
        ("offset:", "*, offset:", "get(offset): Parameter kind was changed"),
        ("offset:", "length: int = 0, offset:", "get(offset): Positional parameter was moved"),
        ("_PATIENCE = 2", "_PATIENCE = 3", "__init__(seconds): Parameter default was changed"),
        ("str | bytes", "str", "get(key): took str | bytes, takes str"),
        ("-> Info", "-> Info | None", "get: returned Info, returns Info | None"),
        ("def get(", "async def get(", "get: was [], is ['async']"),
        ("@classmethod", "", "open: was ['classmethod'], is []"),
        ("Error, KeyError", "Error, OSError", "Missing: is no longer KeyError"),
        ("KeyError): ...", "KeyError):\n    def __init__(self, key): ...", "Missing: now needs arguments"),
        ("size: int", "length: int", "Info.size: Public object was removed"),
        ("size: int", "size: str", "Info.size: was int, is str"),
        ("frozen=True", "", "Info: is no longer frozen"),
        ("start: int\n    end: int", "end: int\n    start: int", "(start): Positional parameter was moved"),
    ],
)
def test_a_planted_break_is_found(released, tmp_path, old, new, complaint):
    assert complaint in "\n".join(breaks(released, sample(tmp_path, old, new)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"Span"]', '"Span", "extra"]\ndef extra(): ...'),
        ("def _retry", "def retry"),
        ("offset: int = 0", "offset: int = 0, *, version: int = 0"),
        ("str | bytes", "str | bytes | None"),
        ("abort(self) -> None", "abort(self) -> int"),
        ("size: int", "etag: str\n    size: int"),
        ("Error, KeyError", "Error, KeyError, OSError"),
    ],
)
def test_an_addition_passes(released, tmp_path, old, new):
    current = sample(tmp_path, old, new)
    assert current != released and breaks(released, current) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("_PATIENCE", "_WAIT"),
        ("transport", "link, clock"),
        ("_retry", "_x"),
        ("self.uploads =", "self._open()\n    def _open(self):\n        self.uploads ="),
    ],
)
def test_what_is_internal_may_change(released, tmp_path, old, new):
    assert sample(tmp_path, old, new) == released
