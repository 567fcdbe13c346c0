import os
import signal

import dask
import pytest

from tests.engines.cluster.sites import Site


@pytest.fixture(scope="module", autouse=True)
def private_environment():
    """Keeps AWS look-ups off, and undoes what nannies do to their parent's environment."""
    saved = os.environ.copy()
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_PROXY="127.0.0.1", no_proxy="127.0.0.1")
    os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull)
    os.environ.pop("AWS_PROFILE", None)
    yield
    os.environ.clear()
    os.environ.update(saved)


@pytest.fixture(scope="module")
def site(private_environment):
    with Site(workers=2) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client


@pytest.fixture
def short_deadline():
    with dask.config.set({"grabp.deadline": "4s"}):
        yield


@pytest.fixture
def ctrl_c():
    """A shell ignores SIGINT in the jobs that it runs in the background."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, usual)
