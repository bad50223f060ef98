import pickle
from unittest.mock import patch

import pytest
from asyncua.server.internal_server import InternalServer

from mpcd_adapters.opcua.certificates import new_identity, save_certificate, save_key


@pytest.fixture(scope="session")
def standard_nodes():
    return {}


@pytest.fixture
def quick_servers(standard_nodes):
    with sharing_standard_nodes(standard_nodes):
        yield


def sharing_standard_nodes(standard_nodes):
    """Build OPC UA's thousands of standard nodes once, and give each server a lazy copy."""
    build = InternalServer.load_standard_address_space

    class Copies(dict):
        def __missing__(self, key):
            self[key] = pickle.loads(standard_nodes[key])
            return self[key]

        def __contains__(self, key):
            return key in standard_nodes or super().__contains__(key)

        def get(self, key, default=None):
            return self[key] if key in self else default  # noqa: SIM401

    async def load(server, *_):
        if standard_nodes:
            server.aspace._nodes = Copies()
        else:
            await build(server)
            standard_nodes.update({k: pickle.dumps(v) for k, v in server.aspace._nodes.items()})

    return patch.object(InternalServer, "load_standard_address_space", load)


@pytest.fixture(scope="session")
def identities():
    return {name: new_identity(name, days=365) for name in ("client", "server", "user", "stranger")}


@pytest.fixture
def pki(tmp_path, identities):
    """A folder with NAME.der and NAME.key for each identity."""
    for name, identity in identities.items():
        save_certificate(identity.certificate, tmp_path / f"{name}.der")
        save_key(identity, tmp_path / f"{name}.key")
    return tmp_path
