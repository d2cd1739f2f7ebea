import os
from pathlib import Path

import pytest

# Tests run side by side and their networks are tiny: more threads only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")

DATA = Path(os.environ.get("ISI_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_dir():
    if not (DATA / "ala2").is_dir():
        pytest.skip(f"the molecular data are not in {DATA}; set ISI_DATA")
    return DATA
