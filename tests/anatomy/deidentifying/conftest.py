import pytest


@pytest.fixture
def upload(tmp_path):
    (folder := tmp_path / "upload").mkdir()
    return folder
