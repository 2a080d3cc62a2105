import contextlib
import os
from pathlib import Path

import pytest

# Test workers and party processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from lab import HOLDING, Lab

VALLEY = {
    "north": HOLDING + "note(x)\nreturn 100 * (x[1] - x[0] ** 2) ** 2",
    "south": "note(x)\nreturn (1 - x[0]) ** 2",
}


@pytest.fixture
def make_lab(tmp_path):
    """Two parties whose sum is Rosenbrock's function, least at (1, 1)."""
    with contextlib.ExitStack() as stack:
        yield lambda objectives=None, **settings: stack.enter_context(
            Lab(tmp_path, VALLEY | (objectives or {}), [-1.2, 1], **settings)
        )


@pytest.fixture
def lab(make_lab):
    return make_lab()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FEDOPT_DATA")
    if not folder:
        pytest.skip("set FEDOPT_DATA to a folder with heart/ and nist/ to run this test")
    return Path(folder).absolute()
