import pytest

from lab.network import Network


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("network")) as network:
        yield network
