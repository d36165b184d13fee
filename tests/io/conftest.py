import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file of the given name, and return its path."""

    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
