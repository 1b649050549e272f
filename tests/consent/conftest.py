import pytest

from tests.consent.front_ends import CONSENT_URL, JWT, OurPage, TheSites


@pytest.fixture
def theirs(site, user, configure, settings):
    configure(CONSENT_URL=CONSENT_URL)
    settings.REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": [JWT]}
    return TheSites(site, user)


@pytest.fixture(params=["our page", "the site's page"])
def front(request, site, user):
    return OurPage(site, user) if request.param == "our page" else request.getfixturevalue("theirs")
