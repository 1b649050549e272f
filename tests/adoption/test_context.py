"""Choosing an organisation at consent."""

import html
import re

import pytest
from django import forms
from django.contrib.auth.models import Group
from django.core.checks import run_checks
from django.core.management import CommandError
from django.utils import timezone

from mcp_oauth.connections import revoke_connections
from mcp_oauth.testing import token_for
from tests.console.conftest import ADMIN
from tests.support.factories import UserFactory, staff
from tests.support.http import ISSUER, error, ok, query, visit
from tests.support.records import claims_of, command, family_of


class Choose(forms.Form):
    organisation = forms.ModelChoiceField(Group.objects.all())
    state = forms.JSONField(required=False)  # Named like a parameter of OAuth.

    def __init__(self, *args, user, **kwargs):
        super().__init__(*args, **kwargs)
        if user:
            self.fields["organisation"].queryset = user.groups.all()


def is_member(*, user, context):
    return user.groups.filter(pk=context["organisation"]).exists()


@pytest.fixture
def acme(site, user, configure):
    configure(CONSENT_FORM=Choose, CAN_AUTHORIZE=is_member)
    return user.groups.create(name="<Acme>")


def answer(app, user, **fields):
    browser = app.site.browser(user)
    return browser.submit(browser.get(app.authorize_url()), **{"allow": "1"} | fields)


def connect(app, user, organisation, **fields):
    redirect = query(answer(app, user, organisation=organisation.pk, **fields))
    assert redirect["state"] == "xyz"
    return ok(app.exchange(redirect["code"]))


def test_the_choice_goes_everywhere(
    site, app, user, superuser, acme, introspect, configure, advance
):
    configure(SLIDING_EXPIRY=True)
    expected = {"organisation": acme.pk, "state": "NY"}
    tokens = ok(app.refresh(connect(app, user, acme, state='"NY"')))
    assert ok(introspect(tokens))["context"] == expected
    advance(minutes=31)
    assert ok(site.call(site.call(tokens).headers["X-New-Access-Token"]))["context"] == expected
    for page in (
        site.browser(user).get("/oauth/connections"),
        site.browser(superuser).get(f"{ADMIN}/tokenfamily/{family_of(tokens).pk}/change/"),
    ):
        assert re.search(r"Organisation: (<bdi>)?&lt;Acme&gt;", page.text)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"organisation": None}, "required"),
        ({"organisation": "999999"}, "Select a valid choice"),
        ({"state": f'"{"x" * 2100}"'}, "2048 bytes"),
        *(
            ({"state": odd}, "cannot be stored")
            for odd in ("NaN", "[" * 600 + "]" * 600, '["\\u0000"]', '"\\ud800"')
        ),
    ],
)
def test_errors_are_shown_and_grant_nothing(app, user, acme, fields, problem):
    page = answer(app, user, **{"organisation": acme.pk, "grant": "write"} | fields)
    assert problem in html.unescape(page.text)
    assert 'value="write" checked' in page.text


def test_denying_needs_no_answers(app, user, acme):
    assert query(answer(app, user, allow=None, deny="1"))["error"] == "access_denied"


def test_someone_who_has_left(site, app, user, acme):
    tokens = connect(app, user, acme)
    user.groups.clear()
    assert error(app.refresh(tokens)) == (400, "invalid_grant")
    assert not site.accepts(tokens)


@pytest.mark.parametrize("is_in", [True, False])
def test_with_the_provider_as_the_login(site, app, acme, use_provider, configure, is_in):
    asked = []
    use_provider(SIGN_IN=True, ADMIT=lambda: True)
    configure(CAN_AUTHORIZE=lambda user, context: asked.append((bool(user), context)) or is_in)
    browser = site.browser()
    at_provider = browser.submit(browser.get(app.authorize_url()), allow="1", organisation=acme.pk)
    callback = visit(at_provider.headers["Location"]).headers["Location"]
    back = query(browser.get(callback))
    assert asked == [(True, {"organisation": acme.pk, "state": None})]
    assert ("code" in back) is is_in
    if is_in:
        assert ok(site.call(ok(app.exchange(back["code"]))))["context"] == asked[0][1]


def test_revoking_what_matches(site, app, user, acme):
    globex, colleague, other_app = user.groups.create(name="Globex"), UserFactory(), site.app()
    colleague.groups.add(acme)
    meant = [connect(app, user, acme), connect(other_app, user, acme)]
    others = [connect(app, user, globex), connect(app, colleague, acme)]
    pending = query(answer(app, user, organisation=acme.pk))["code"]
    assert revoke_connections(user=user, context={"organisation": acme}) == 2
    assert [site.accepts(each) for each in meant + others] == [False, False, True, True]
    assert error(app.exchange(pending)) == (400, "invalid_grant")
    assert revoke_connections(client=other_app.client_id) == 0
    assert revoke_connections(resource=f"{ISSUER}/other") == 0
    assert revoke_connections(context={"organisation": str(globex.pk)}) == 1
    assert revoke_connections(client=app.client_id, resource=f"{ISSUER}/mcp/") == 1


@pytest.mark.parametrize("filters", [{}, {"user": None}, {"context": {}}, {"resource": ""}])
def test_an_empty_filter_revokes_nothing(site, tokens, filters):
    with pytest.raises(ValueError, match="none that is empty"):
        revoke_connections(**filters)
    assert site.accepts(tokens)


def test_api_keys_and_test_tokens(site, user, acme, configure):
    expected = {"organisation": acme.pk}
    create = [
        "mcp_api_keys",
        "create",
        "--name=k",
        f"--user={user.username}",
        "--json",
        "--context",
    ]
    assert (
        ok(site.call(command(*create, f'{{"organisation": {acme.pk}}}')["key"]))["context"]
        == expected
    )
    for refused in ('{"organisation": 0}', "[1]"):
        with pytest.raises(CommandError):
            command(*create, refused)
    assert ok(site.call(token_for(user, context={"organisation": acme})))["context"] == expected

    configure(CAN_AUTHORIZE=None)
    browser = site.browser(clerk := staff("create_api_key"))
    fields = {
        "name": "k",
        "user": clerk.username,
        "resource": f"{ISSUER}/mcp",
        "context": '{"a": 1}',
    }
    assert (
        "ask a superuser"
        in browser.submit(browser.get(f"{ADMIN}/tokenfamily/api-key/"), **fields).text
    )


def test_extra_claims(site, app, user, acme, configure, introspect, advance):
    def claims(user, context):
        forged = {"sub": "0", "aud": "x", "active": False, "tsid": "x", "context": 1}
        return {"org": context["organisation"], "at": timezone.now(), **forged}

    configure(EXTRA_CLAIMS=claims, SLIDING_EXPIRY=True)
    tokens = connect(app, user, acme)
    for said in (claims_of(tokens), ok(introspect(tokens))):
        assert (said["org"], said["sub"], said["aud"]) == (acme.pk, str(user.pk), f"{ISSUER}/mcp")
        assert "tsid" not in said
    advance(minutes=31)
    assert site.accepts(site.call(tokens).headers["X-New-Access-Token"])


@pytest.mark.parametrize(
    "hook", [lambda: 1 / 0, lambda: "x", lambda: {"a": object()}, lambda: {"a": "x" * 5000}]
)
def test_broken_claims_are_an_outage(app, tokens, configure, introspect, hook):
    configure(EXTRA_CLAIMS=hook)
    assert app.refresh(tokens).status_code == introspect(tokens).status_code == 503
    configure(EXTRA_CLAIMS=None)
    ok(app.refresh(tokens))


@pytest.mark.parametrize(
    "fields",
    [
        {"a": forms.FileField()},
        {"a": forms.CharField(widget=forms.PasswordInput)},
        {"allow": forms.CharField()},
    ],
)
def test_a_form_that_cannot_be_one(site, configure, fields):
    configure(CONSENT_FORM=type("Bad", (forms.Form,), dict(fields)))
    assert "CONSENT_FORM" in run_checks(tags=["mcp_oauth"])[0].msg


def test_a_form_may_clean_a_choice_into_something_else(site, app, user, configure):
    class ByName(forms.Form):
        team = forms.ModelChoiceField(Group.objects.all())
        others = forms.ModelMultipleChoiceField(Group.objects.all())
        region = forms.ChoiceField(choices={"Europe": {"ie": "Ireland"}})

        def clean(self):
            data = self.cleaned_data
            return {"team": data["team"].name.lower(), "others": 1, "region": "eu-west"}

    configure(CONSENT_FORM=ByName)
    acme = user.groups.create(name="Acme")
    code = query(answer(app, user, team=acme.pk, others=acme.pk, region="ie"))["code"]
    family = family_of(ok(app.exchange(code)))
    assert family.context == {"team": "acme", "others": 1, "region": "eu-west"}
    assert family.choices == [["Team", "Acme"], ["Others", "Acme"], ["Region", "Ireland"]]
