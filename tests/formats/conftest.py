import pytest

from grabp_dist._formats.text import decoding as text
from grabp_dist._formats.text import grid


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["python", "scanner"])
def either_parser(request, monkeypatch):
    """Small files also take the path of large ones: many chunks, and the compiled scanner."""
    if request.param == "scanner":
        monkeypatch.setattr(grid, "SMALL_FILE_CHUNKS", 0)
        monkeypatch.setattr(text, "CHUNK", 16)
