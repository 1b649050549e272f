"""A new password ends a user's connections, and a new hash of the old one does not."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import authenticate, get_user_model
from django.contrib.auth.hashers import PBKDF2PasswordHasher, make_password

from tests.support.factories import PASSWORD, UserFactory
from tests.support.http import error, ok, query
from tests.support.records import family_of


class Stronger(PBKDF2PasswordHasher):
    iterations = 30


@pytest.fixture
def readers(settings, user, tokens):
    """The user, as two requests have read it just after an upgrade of the hasher."""
    settings.PASSWORD_HASHERS = [f"{__name__}.Stronger", *settings.PASSWORD_HASHERS]
    return [get_user_model().objects.get(pk=user.pk) for _ in range(2)]


@pytest.mark.parametrize("fields", [None, ["password"]])
@pytest.mark.parametrize("password", ["a new one", None])
def test_a_password_change_ends_everything(site, app, user, tokens, password, fields):
    strangers, code = app.connect(UserFactory()), app.code(user)
    user.set_password(password)
    user.save(update_fields=fields)
    assert family_of(tokens).revoked_reason == "password_changed"
    assert not site.accepts(tokens)
    assert error(app.exchange(code)) == (400, "invalid_grant")
    assert site.accepts(strangers)


def test_other_saves_and_a_rehash_do_not(site, user, tokens, settings):
    user.first_name = "Changed"
    user.save()
    stronger = "django.contrib.auth.hashers.ScryptPasswordHasher"
    settings.PASSWORD_HASHERS = [stronger, *settings.PASSWORD_HASHERS]
    assert authenticate(username=user.username, password=PASSWORD).password.startswith("scrypt")
    assert site.accepts(tokens)


def test_it_can_be_turned_off(app, user, tokens, configure):
    configure(REVOKE_ON_PASSWORD_CHANGE=False)
    user.set_password("a new one")
    user.save()
    ok(app.refresh(tokens))


def test_having_no_password_again_is_no_change(site, app, user):
    user.set_unusable_password()
    user.save()
    tokens = app.connect(user)
    user.set_unusable_password()  # As a directory sync does.
    user.save()
    assert site.accepts(tokens)


@pytest.mark.parametrize("by_method", [True, False])
def test_a_new_password_over_an_outdated_hash(site, user, tokens, settings, by_method):
    stronger = "django.contrib.auth.hashers.ScryptPasswordHasher"
    settings.PASSWORD_HASHERS = [stronger, *settings.PASSWORD_HASHERS]
    if by_method:
        user.set_password("quite another")
    else:
        user.password = make_password("quite another")
    user.save(update_fields=["password"])
    assert not site.accepts(tokens)


@pytest.mark.parametrize("is_async", [False, True])
def test_two_logins_at_once(site, tokens, readers, is_async):
    for each in readers:
        assert (async_to_sync(each.acheck_password) if is_async else each.check_password)(PASSWORD)
    assert len({each.password for each in readers}) == 2
    readers[0].save()  # A whole save, with the hash that the other login has replaced.
    assert site.accepts(tokens)


def test_a_stale_save_of_the_outdated_hash(site, tokens, readers):
    assert readers[0].check_password(PASSWORD)
    readers[1].save()
    assert site.accepts(tokens)


def test_a_change_by_the_instance_that_was_rehashed(site, tokens, readers):
    user = readers[0]
    assert user.check_password(PASSWORD)
    user.password = make_password("quite another")
    user.save(update_fields=["password"])
    assert not site.accepts(tokens)


def test_a_late_rehash_that_brings_an_old_password_back(site, app, readers):
    changer, late = readers
    changer.set_password("quite another")
    changer.save()
    since = app.connect(changer)
    assert late.check_password(PASSWORD)
    assert not site.accepts(since)


def test_a_change_between_the_session_and_the_consent(site, app, user, configure):
    def change_meanwhile():
        user.set_password("quite another")
        user.save()
        return True

    browser = site.browser(user)
    page = browser.get(app.authorize_url())
    configure(CAN_AUTHORIZE=change_meanwhile)
    assert query(browser.submit(page, allow="1"))["error"] == "access_denied"
