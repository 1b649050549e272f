"""Short histories that neither the table nor a short random run would reach."""

import pytest

from tests.survival.whole_site.model import ACME, VOUCHED, Way
from tests.survival.whole_site.world import terms_for

pytestmark = pytest.mark.django_db


@pytest.fixture
def world(new_world):
    with new_world.branch() as world:
        world.known_faults = ()
        yield world


def test_a_user_may_connect_anew_within_the_same_second(world):
    world.wait(1 - world.model.now % 1)
    second = world.model.now
    world.change_password("ann")
    for way in Way:
        world.connect(terms_for(way, "ann", ACME))
    assert world.model.now < second + 1
    world.assert_agreement()


@pytest.mark.xfail(strict=True, reason="Only the access token ends.")
@pytest.mark.parametrize("way", VOUCHED)
def test_a_client_ends_a_connection_that_has_no_refresh_token(world, way):
    world.connect(terms_for(way, "ann", ACME))
    world.client_revokes(world.model.connections[0])
    world.try_everything()
    world.assert_agreement()


@pytest.mark.xfail(strict=True, reason="User codes and visits stay under the old key.")
@pytest.mark.parametrize("way", [Way.DEVICE, Way.PROVIDER])
def test_a_sign_in_outlasts_a_change_of_encryption_key(world, way):
    world.begin(terms_for(way, "ann", ACME))
    world.change_encryption_key()
    world.try_everything()
    world.assert_agreement()
