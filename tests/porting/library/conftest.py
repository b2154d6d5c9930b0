import pytest

from admbpy.porting.library.run import Run, running


@pytest.fixture(autouse=True)
def run(tmp_path):
    folder = tmp_path / "work"
    folder.mkdir()
    with running(Run(folder, is_muted=False)) as current:
        yield current
