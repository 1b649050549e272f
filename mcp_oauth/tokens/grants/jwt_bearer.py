"""A token for a user whom a trusted issuer vouches for (RFC 7523 §2.1, and ID-JAG)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Min, Q

from mcp_oauth.conf import Resource, TrustedIssuer, get_config
from mcp_oauth.host import hooks
from mcp_oauth.models import Client, SeenAssertion, TokenFamily, atomic
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import earlier_releases, endings, minting
from mcp_oauth.tokens.authorization import mark_authorized
from mcp_oauth.tokens.beginning import Start, begin_families

_GRANT = TokenFamily.Grant.IDENTITY_ASSERTION


@dataclass(frozen=True)
class Assertion:
    """A verified assertion. `resources` and `scopes` are None where it sets no limit."""

    issuer: TrustedIssuer
    claims: dict[str, Any] = field(repr=False)
    fingerprint: str
    resources: list[str] | None = None
    scopes: list[str] | None = None

    @property
    def issued_at(self) -> int:
        return int(self.claims["iat"])


def redeem_assertion(
    client: Client, assertion: Assertion, resource_url: str | None, requested: Sequence[str]
) -> minting.Issued:
    issuer = assertion.issuer
    if issuer.clients and client.client_id not in issuer.clients:
        raise _beyond(assertion, "The client is not among the issuer's CLIENTS.")
    resource = _resource(client, assertion, resource_url)
    asked = _scopes(client, assertion, resource, requested)
    user = _user(assertion)
    granted = scopes.permitted_part(
        user, client, resource, asked, otherwise=Reason.SUBJECT_NOT_PERMITTED
    )
    family = TokenFamily(
        grant=_GRANT,
        name=issuer.name,
        client=client,
        user=user,
        resource=resource.url,
        scope=" ".join(granted),
    )
    access = minting.access_token(family, granted, family.created)
    mark_authorized(client)
    _store(family, access, assertion, since=_issued_by(assertion, user))
    return minting.Issued(access, more={"resource": resource.url})


def _resource(client: Client, assertion: Assertion, url: str | None) -> Resource:
    config, issuer = get_config(), assertion.issuer
    named = [each for each in map(config.resource, assertion.resources or ()) if each]
    if url:
        resource = config.resource_named(url)
    elif assertion.resources is not None:
        resource = named[0] if named and named.count(named[0]) == len(named) else None
    else:
        sole = issuer.resources[0] if len(issuer.resources) == 1 else None
        resource = sole if sole and not sole.placeholders else config.resource_asked_for(None)
    if resource is None or not config.is_issued_here(resource.url):
        given = quoted_url(url or next(iter(assertion.resources or ()), ""))
        raise _beyond(assertion, f"No single resource of this site is named. {given}")
    if assertion.resources is not None and resource not in named:
        raise _beyond(assertion, f"The assertion does not name {resource.url}")
    if not issuer.speaks_for(resource):
        raise _beyond(assertion, f"The issuer's RESOURCES lack {resource.url}")
    if not client.may_use(resource):
        raise _beyond(assertion, f"The client is not allowed {resource.url}")
    if resource.upstream:
        raise _beyond(assertion, f"{resource.url} needs a person to sign in at its provider.")
    return resource


def _scopes(
    client: Client, assertion: Assertion, resource: Resource, requested: Sequence[str]
) -> list[str]:
    ceiling, vouched = assertion.issuer.scopes, assertion.scopes
    if vouched is None:  # Silence does not mean everything.
        vouched = list(ceiling or resource.default_scopes)
    limit = set(scopes.allowed(resource, client)) & set(scopes.with_implied(vouched))
    limit &= set(scopes.with_implied(ceiling or resource.scopes))
    wanted = [name for name in requested if name in resource.scopes] or scopes.with_implied(vouched)
    if chosen := [name for name in wanted if name in limit]:
        return chosen
    raise _beyond(
        assertion, f"The scopes that could be granted: {' '.join(sorted(limit)) or 'none'}"
    )


def _user(assertion: Assertion) -> User:
    issuer, claims = assertion.issuer, assertion.claims
    user = issuer.user and hooks.call(issuer.user, issuer=issuer.url, claims=dict(claims))
    if not isinstance(user, get_user_model()) or user._state.adding:
        raise Refusal(Reason.UNKNOWN_SUBJECT, f"{issuer.name}: {claims['sub']}")
    if not user.is_active:
        raise Refusal(Reason.USER_INACTIVE, issuer.name).about(user_id=user.pk)
    return user


def _store(new: TokenFamily, access: minting.Minted, assertion: Assertion, since: datetime) -> None:
    """Add the token to the connection that is already there, or else begin `new`."""
    alike = TokenFamily.objects.filter(
        grant=_GRANT, name=new.name, client=new.client, user=new.user, resource=new.resource
    )
    start = Start(new, [access.row], since, joins=alike)
    facts = (assertion.issued_at, assertion.fingerprint, assertion.issuer.is_workload)
    with atomic():
        if not begin_families([start]) or earlier_releases.have_ended(new, *facts):
            raise Refusal(Reason.ASSERTION_OUTDATED).about(user_id=new.user_id)
        audit.record_repeatable(start.family, audit.Kind.ISSUE, str(_GRANT), assertion.issuer.name)


def _issued_by(assertion: Assertion, user: User) -> datetime:
    """The moment by which it had been issued, on our clock.

    It may be sent again while it lasts, but must not undo a revocation. `iat` has whole seconds
    and the issuer's clock may be ahead, so it also counts when we saw this one, or a later one.
    """
    now, issuer, issued_at = endings.now(), assertion.issuer.name, assertion.issued_at
    by_its_claim = datetime.fromtimestamp(issued_at + 1, now.tzinfo)
    if now < by_its_claim:
        sighting = SeenAssertion(
            fingerprint=assertion.fingerprint,
            user=user,
            issuer=issuer,
            issued_at=issued_at,
            seen_at=now,
        )
        SeenAssertion.objects.bulk_create([sighting], ignore_conflicts=True)
    proof = SeenAssertion.objects.filter(
        Q(fingerprint=assertion.fingerprint) | Q(issued_at__gt=issued_at),
        user=user,
        issuer=issuer,
    )
    first_seen: datetime | None = proof.aggregate(first=Min("seen_at"))["first"]
    return min(by_its_claim, first_seen or by_its_claim)


def _beyond(assertion: Assertion, detail: str) -> Refusal:
    return Refusal(Reason.BEYOND_ASSERTION, f"{assertion.issuer.name}: {detail}")
