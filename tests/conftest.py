import random
import signal
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell ignores SIGINT in the jobs that it runs in the background."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Slow files first, so that processes end together. The readers' run while kernels compile."""
    slow = (
        "test_first_use",
        "test_random_models",
        "formats/",
        "test_relax",
        "test_docs",
        "engines/",
        "methods/",
        "plugins/",
        "model/",
    )
    items.sort(key=lambda item: [*(part in item.location[0] for part in slow), True].index(True))


def pytest_make_parametrize_id(val, argname):
    """File contents hold time stamps, and parallel test processes must agree on every name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def drawn_seeds_repeat(monkeypatch):
    """A call without a seed gets the same one in every run of its test."""
    source = SimpleNamespace(randbits=random.Random(0).getrandbits)
    monkeypatch.setattr("grabp_dist._api.running.secrets", source)
