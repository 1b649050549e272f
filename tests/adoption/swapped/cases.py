import pytest
from django.core.management import CommandError

from tests.adoption import dot
from tests.support.http import App, ok


def test_an_application_that_is_banned_later_loses_its_copies(site, user):
    tokens = dot.issue(application := dot.application(), user)
    dot.move_in()
    application.is_banned = True
    application.save()
    with pytest.raises(CommandError, match="is_usable"):
        dot.move_in()
    assert not site.accepts(tokens)


def test_swapped_models_are_read_and_obeyed(site, user):
    tokens = dot.issue(dot.application(), user)
    banned = dot.issue(dot.application("banned", is_banned=True), user)
    with pytest.raises(CommandError, match="is_usable"):
        dot.move_in("--client=banned")
    assert site.accepts(tokens) and not site.accepts(banned)
    assert site.accepts(ok(App(site, "old", dot.SECRET).refresh(tokens)))
