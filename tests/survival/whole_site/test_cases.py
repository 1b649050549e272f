"""Short histories that neither the table nor a short random run would reach."""

import pytest

from tests.survival.whole_site.model import ACME, Way
from tests.survival.whole_site.world import terms_for

pytestmark = pytest.mark.django_db


@pytest.fixture
def world(new_world):
    with new_world.branch() as world:
        yield world


def test_a_user_may_connect_anew_within_the_same_second(world):
    world.wait(1 - world.model.now % 1)
    second = world.model.now
    world.change_password("ann")
    for way in Way:
        world.connect(terms_for(way, "ann", ACME))
    assert world.model.now < second + 1
    world.assert_agreement()
