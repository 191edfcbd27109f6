import gc
import json
import threading
from pathlib import Path

import pytest

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and peers' results, which is not in the repository."""
    if not REFERENCE.is_dir():
        pytest.skip("../shared/reference is absent")
    return REFERENCE


@pytest.fixture(scope="session")
def peer_values(reference):
    return json.loads((reference / "values.json").read_text())


@pytest.fixture
def workers():
    """Lists the package's threads that this test has left alive."""
    before = set(threading.enumerate())
    return lambda: [
        t for t in set(threading.enumerate()) - before if t.name.startswith("frm")
    ]


@pytest.fixture
def no_collection():
    """Python swallows an interrupt that lands in a finaliser of some other garbage."""
    gc.disable()
    yield
    gc.enable()
