import socket

import pytest

from tests.hosts.tenants.customers import NAMES, add_customer, empty_every_schema
from tests.support.http import SCOPES, Site


@pytest.fixture(scope="session", autouse=True)
def schemas(django_db_setup, django_db_blocker):
    """Schemas are slow to make, so these tests share them. Servers see what they commit."""
    with django_db_blocker.unblock():
        for name in ("public", *NAMES):
            add_customer(name)
        yield


@pytest.fixture(autouse=True)
def db(schemas):
    empty_every_schema()


@pytest.fixture(autouse=True)
def subdomains_of_localhost(monkeypatch):
    """Not every resolver knows that they are loopback (RFC 6761 §6.3)."""
    resolve = socket.getaddrinfo

    def on_loopback(host, *args, **kwargs):
        name = host.decode() if isinstance(host, bytes) else host or ""
        return resolve("127.0.0.1" if name.endswith(".localhost") else host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", on_loopback)


@pytest.fixture
def site(db, configure):
    configure(SCOPES=SCOPES)
    return Site()
