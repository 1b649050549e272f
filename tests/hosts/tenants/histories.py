"""Random histories of two customers. Whatever one holds is first tried at the other's host."""

from dataclasses import dataclass, field
from functools import cache

import pytest
from django.contrib.auth.hashers import make_password
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from mcp_oauth.conf import Config
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.connections import list_connections, revoke_connections
from mcp_oauth.keys import signing
from mcp_oauth.models import Client, Counter
from tests.clients.keys import KEY, assertion
from tests.company.idp import Device, id_jag, redeem, trusted
from tests.hosts.tenants.customers import IS_SHARED, NAMES, Customer, by_key, empty_every_schema
from tests.support.http import CALLBACK, SCOPES, App, error, ok, query
from tests.support.records import claims_of, command, kid_of
from tests.survival import rounds

ISSUER = "https://{tenant}.site.test"
WHO, PICK = st.sampled_from(NAMES), st.integers(0, 2)
REFUSED = (400, "invalid_grant")


@pytest.fixture(autouse=True)
def _issuers(configure):
    configure(
        ISSUER=ISSUER,
        SCOPES=SCOPES,
        DEVICE_FLOW=True,
        TRUSTED_ISSUERS={"corp": trusted(USER=by_key)},
        SIGNING_ALGORITHM="EdDSA",
        REFRESH_GRACE_SECONDS=0,
        CODE_SECONDS=600,
        RETENTION_SECONDS=1,
        **({"CAN_AUTHORIZE": lambda params: True} if IS_SHARED else {}),
    )


@dataclass
class Grant:
    """A code or a device code, and the connection that it becomes."""

    code: str | None = None
    device: Device | None = None
    tokens: dict | None = None
    spent: list = field(default_factory=list)
    is_ended: bool = False


class Party(Customer):
    """Its clients have the same ids as the other's, so an unknown client explains no refusal."""

    def __init__(self, name, secrets):
        super().__init__(name)
        self.grants = []
        with self.schema():
            if not Client.objects.exists():
                secrets["desk"] = self._set_up("desk", "--device", f"--redirect-uri={CALLBACK}")
                secrets["api"] = self._set_up("api", "--introspect", f"--resource={ISSUER}/mcp")
                made = self.site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
                Client.objects.filter(client_id=made.client_id).update(client_id="signer")
        self.app, self.api, self.signer = (
            App(self.site, each, secrets.get(each)) for each in ("desk", "api", "signer")
        )

    def _set_up(self, name, *options):
        made = command("mcp_clients", "setup", f"--client-id={name}", *options, "--json")
        return made["client_secret"]

    def poll(self, device):
        code = device.codes["device_code"]
        return self.app.post("/oauth/token", grant_type=DEVICE_CODE, device_code=code)

    def end_everything(self):
        for grant in self.grants:
            grant.is_ended = True

    def having(self, name):
        return [each for each in self.grants if getattr(each, name)]


def recent(grants, back):
    return grants[-1 - back % len(grants)]


class TwoCustomers(RuleBasedStateMachine):
    def __init__(self, advance):
        super().__init__()
        empty_every_schema()
        self.advance, self.revoked_keys, secrets = advance, set(), {}
        self.parties = {name: Party(name, secrets) for name in NAMES}
        for who in NAMES:
            self.authorize(who)
            self.exchange(who, 0)

    def pair(self, who):
        (other,) = set(NAMES) - {who}
        return self.parties[who], self.parties[other]

    def works(self, grant):
        return not grant.is_ended and kid_of(grant.tokens) not in self.revoked_keys

    def receive(self, own, grant, response):
        if grant.is_ended:
            assert response.status_code == 400, response.text
            return
        grant.tokens = ok(response)
        claims = claims_of(grant.tokens)
        assert (claims["iss"], claims["aud"]) == (own.url, own.resource)

    @rule(who=WHO)
    def authorize(self, who):
        own, other = self.pair(who)
        url = own.app.authorize_url(resource=own.resource)
        assert "error=invalid_target" in other.browser().get(url).headers.get("Location", "")
        answer = query(own.browser().approve(url))
        assert answer["iss"] == own.url
        own.grants.append(Grant(code=answer["code"]))

    @rule(who=WHO, back=PICK)
    def exchange(self, who, back):
        own, other = self.pair(who)
        grant = recent(own.having("code"), back)
        assert error(other.app.exchange(grant.code)) == REFUSED
        if not grant.tokens:
            self.receive(own, grant, own.app.exchange(grant.code))

    @rule(who=WHO, back=PICK, at_home=st.booleans())
    def refresh(self, who, back, at_home):
        own, other = self.pair(who)
        grant = recent(own.having("tokens"), back)
        if token := grant.tokens.get("refresh_token"):
            assert error(other.app.refresh(token)) == REFUSED
            assert other.app.refresh(token, resource=other.resource).status_code == 400
            if at_home:
                self.receive(own, grant, own.app.refresh(token))
                grant.spent.append(token)

    @rule(who=WHO, back=PICK, at_home=st.booleans())
    def replay(self, who, back, at_home):
        """Only at home is it a sign of theft."""
        own, other = self.pair(who)
        if own.having("spent"):
            grant = recent(own.having("spent"), back)
            assert error(other.app.refresh(grant.spent[-1])) == REFUSED
            if at_home:
                assert error(own.app.refresh(grant.spent[-1])) == REFUSED
                grant.is_ended = True

    @rule(who=WHO, back=PICK)
    def call_and_introspect(self, who, back):
        own, other = self.pair(who)
        grant = recent(own.having("tokens"), back)
        for party, expected in ((other, False), (own, self.works(grant))):
            assert party.site.accepts(grant.tokens) == expected
            told = ok(party.api.post("/oauth/introspect", token=grant.tokens["access_token"]))
            assert told["active"] == expected
            assert told.get("username") == (own.username if expected else None)

    @rule(who=WHO, back=PICK, at_home=st.booleans())
    def revoke(self, who, back, at_home):
        own, other = self.pair(who)
        grant = recent(own.having("tokens"), back)
        for kind in ("access_token", "refresh_token"):
            ok(other.app.revoke(grant.tokens.get(kind, "none")))
        if at_home and (token := grant.tokens.get("refresh_token")):
            ok(own.app.revoke(token))
            grant.is_ended = True

    @rule(who=WHO, by=st.sampled_from(["user", "client", "resource"]), at_home=st.booleans())
    def revoke_in_code(self, who, by, at_home):
        """Shared tables know a customer by the resource alone."""
        own, other = self.pair(who)
        filters = {by: {"user": own.user, "client": "desk", "resource": own.resource}[by]}
        actor = own if at_home else other
        with actor.schema():
            revoke_connections(**filters)
        for party in (own, other):
            if (IS_SHARED or party is actor) and (by != "resource" or party is own):
                party.end_everything()

    @rule(who=WHO)
    def change_password(self, who):
        own, other = self.pair(who)
        user = own.user
        user.password = make_password("another")
        with own.schema():
            user.save()
        for party in (own, other) if IS_SHARED else (own,):
            party.end_everything()

    @rule(who=WHO)
    def approve_a_device(self, who):
        own, other = self.pair(who)
        asked = other.app.post("/oauth/device_authorization", resource=own.resource)
        assert error(asked) == (400, "invalid_target")
        device = Device(own.app)
        assert other.browser().get(device.link.replace(own.url, other.url)).status_code == 400
        with own.schema():
            assert "is connected" in device.answer(own.user).text
        own.grants.append(Grant(device=device))

    @rule(who=WHO, back=PICK)
    def poll(self, who, back):
        own, other = self.pair(who)
        if own.having("device"):
            grant = recent(own.having("device"), back)
            assert error(other.poll(grant.device)) == REFUSED
            if not grant.tokens:
                self.receive(own, grant, own.poll(grant.device))

    @rule(who=WHO)
    def assert_an_identity(self, who):
        own, other = self.pair(who)
        ours, theirs = (id_jag(own.app, own.user, sub="1", aud=each.url) for each in (own, other))
        assert redeem(other.app, ours).status_code == 400
        assert redeem(other.app, theirs, resource=own.resource).status_code == 400
        own.grants.append(Grant())
        self.receive(own, own.grants[-1], redeem(own.app, ours))

    @rule(who=WHO)
    def assert_a_client(self, who):
        own, other = self.pair(who)
        proof = assertion(own.signer, aud=own.url)
        assert error(other.signer.revoke("any", **proof)) == (401, "invalid_client")
        ok(own.signer.revoke("any", **proof))

    @rule(who=WHO, back=PICK, and_revoke=st.booleans())
    def rotate_keys(self, who, back, and_revoke):
        own, _ = self.pair(who)
        grant = recent(own.having("tokens"), back)
        with own.schema():
            command("mcp_keys", "rotate", "--now")
            if and_revoke and self.works(grant):
                command("mcp_keys", "revoke", "--", kid_of(grant.tokens))
                self.revoked_keys.add(kid_of(grant.tokens))

    @rule(who=WHO)
    def reap(self, who):
        with self.parties[who].schema():
            command("reap_tokens")

    @invariant()
    def each_has_its_own(self):
        self.advance(seconds=2)  # An assertion's time has whole seconds.
        published = []
        for party in self.parties.values():
            keys = ok(party.site.http.get("/.well-known/jwks.json"))["keys"]
            published.append({each["kid"] for each in keys})
            for grant in party.having("tokens")[-rounds(2, 4) :]:
                seen = party.site.call(grant.tokens)
                assert seen.status_code == (200 if self.works(grant) else 401), seen.text
                if self.works(grant):
                    assert seen.json()["user"] == party.username
                    assert kid_of(grant.tokens) in published[-1]
            with party.schema():
                Counter.objects.all().delete()  # Rate limits have tests of their own.
                listed = [each.resource for each in list_connections(user=party.user)]
            live = [each for each in party.having("tokens") if not each.is_ended]
            # Assertions add their tokens to one connection.
            connections = {each.code or each.device for each in live}
            assert listed.count(party.resource) == len(connections)
            assert IS_SHARED or set(listed) <= {party.resource}
        assert published[0] == published[1] if IS_SHARED else published[0].isdisjoint(published[1])


def explore(advance):
    options = settings(
        max_examples=rounds(3, 10),
        stateful_step_count=rounds(12, 50),
        deadline=None,
        database=None,
        phases=[Phase.generate],  # Shrinking a history takes longer than reading it.
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(1)(lambda: TwoCustomers(advance)), settings=options)


def test_nothing_crosses(advance):
    explore(advance)


def test_a_history_with_every_step(advance):
    """A few short random ones may leave some out."""
    machine = TwoCustomers(advance)
    for step, who, *choices in [
        (machine.refresh, "red", 0, True),
        (machine.replay, "red", 0, False),
        (machine.revoke, "blue", 0, False),
        (machine.call_and_introspect, "blue", 0),
        (machine.rotate_keys, "blue", 0, True),
        (machine.replay, "red", 0, True),
        (machine.approve_a_device, "red"),
        (machine.revoke, "blue", 0, True),
        (machine.revoke_in_code, "blue", "resource", False),
        (machine.poll, "red", 0),
        (machine.assert_an_identity, "blue"),
        (machine.assert_a_client, "blue"),
        (machine.reap, "red"),
        (machine.authorize, "blue"),
        (machine.change_password, "red"),
        (machine.exchange, "blue", 0),
        (machine.assert_an_identity, "red"),
        (machine.revoke_in_code, "red", "user", False),
    ]:
        step(who, *choices)
        machine.each_has_its_own()


def test_the_model_notices_a_crossing(advance, monkeypatch):
    if IS_SHARED:
        monkeypatch.setattr(Config, "is_issued_here", lambda self, url: True)
    else:  # The process keeps one customer's key for all.
        monkeypatch.setattr(signing, "current_key", cache(signing.current_key))
    with pytest.raises(AssertionError):
        explore(advance)
