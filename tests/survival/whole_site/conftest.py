import pytest
from django.db import transaction

from tests.support.http import Site
from tests.survival.whole_site.world import World
from tests.upstream.provider import Provider


@pytest.fixture(scope="module")
def new_world(django_db_setup, django_db_blocker):
    """A site that nobody has connected to. A module's tests share it, and each takes a branch."""
    undone = transaction.atomic()
    # As TestCase marks its own. The app would otherwise write beside it, on a second connection.
    undone._from_testcase = True
    with django_db_blocker.unblock(), Provider() as provider, undone:
        world = World(Site(), provider)
        with world.running():
            world.deployment.install()
        yield world
        transaction.set_rollback(True)
