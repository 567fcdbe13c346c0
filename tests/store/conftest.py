import pytest

from grabp_dist import save
from tests.store.systems import LAYOUTS, full_problem


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.zarr"


@pytest.fixture(params=list(LAYOUTS))
def layout(request):
    return request.param


@pytest.fixture
def store(path, layout):
    save(path, full_problem(layout), chunk_rows=4)
    return path
