import os
from pathlib import Path

import pytest

# Test workers and party processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FEDOPT_DATA")
    if not folder:
        pytest.skip("set FEDOPT_DATA to a folder with heart/ and nist/ to run this test")
    return Path(folder).absolute()
