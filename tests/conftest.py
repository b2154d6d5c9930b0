import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cases():
    """The folder of other people's data and reference answers, which is never committed."""
    folder = os.environ.get("ADMBPY_CASES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ADMBPY_CASES to the folder of reference cases")
    return Path(folder).resolve()
