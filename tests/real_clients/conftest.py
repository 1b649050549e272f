import pytest

from tests.real_clients.model import Model
from tests.real_clients.sandbox import require_loopback_alone
from tests.real_clients.site import OPTIONAL_FEATURES, relayed_demo

pytest.register_assert_rewrite("tests.real_clients.scenarios")


@pytest.fixture(scope="session")
def model():
    require_loopback_alone()
    with Model() as model:
        yield model


@pytest.fixture(scope="class")
def installed(request, model, tmp_path_factory):
    """The class's client with a demo of its own. Starting them is slow, so tests share them."""
    folder = tmp_path_factory.mktemp("client")
    reuse = getattr(request.cls, "reuse", "same-address")
    features = getattr(request.cls, "features", OPTIONAL_FEATURES)
    with relayed_demo(folder / "site", reuse, features) as site:
        client = request.cls.kind(folder, site, model)
        try:
            client.set_up()
            yield client
        finally:
            client.sandbox.stop_all()


@pytest.fixture
def client(installed):
    """Signed in, whatever the test before left behind."""
    client, site = installed, installed.site
    try:
        site.revoke(*list(site.connections())[:-1])  # A new sign-in leaves the old one behind.
        if not site.connections():
            client.sign_in()
        assert len(site.connections()) == 1
        site.forget_events()
        yield client
        assert [str(each) for each in site.relay.exchanges if each.status >= 500] == []
    finally:
        print(*site.relay.exchanges, sep="\n")  # pytest shows it on failure.
        site.relay.forget()
        site.set_policy()
        client.model.reset()
        client.tidy()


@pytest.fixture
def site(client):
    """In place of the site in this process, which other tests use."""
    return client.site
