"""Whether each of the site's hooks can be called as we will call it."""

import inspect
from collections.abc import Iterator

from django.core.checks import CheckMessage

from mcp_oauth.checks.messages import StopsClients
from mcp_oauth.conf import Config
from mcp_oauth.host import hooks

_ABOUT_A_GRANT = ("user", "client", "resource", "scopes", "context", "params")


def check(config: Config) -> Iterator[CheckMessage]:
    for name, hook, keywords in _hooks(config):
        if hook and (problem := _problem(hook, keywords)):
            yield StopsClients(
                f"{name} cannot be called: {problem}.",
                hint=f"It must not be async, and can take only these: {', '.join(keywords)}.",
                id="mcp_oauth.W015",
            )


def _hooks(config: Config) -> Iterator[tuple[str, hooks.Hook | None, tuple[str, ...]]]:
    yield "CAN_AUTHORIZE", config.can_authorize, _ABOUT_A_GRANT
    yield "CAN_CONSENT", config.can_consent, ("request", "user", "client", "resource")
    yield "SITE_TOKENS", config.site_tokens, ("request", "token", "resource", "params")
    yield "CAN_CALL", config.can_call, ("access", "tool")
    yield "EXTRA_CLAIMS", config.extra_claims, _ABOUT_A_GRANT
    yield "OPENID_CLAIMS", config.openid_claims, ("user", "scopes")
    yield "CONSENT_FORM", config.consent_form, ("data", "user", "client", "resource", "params")
    for name, provider in config.upstreams.items():
        yield f"ADMIT of {name!r}", provider.admit, ("provider", "claims")
        yield f"IDENTIFY of {name!r}", provider.identify, ("provider", "access_token", "fields")
    for issuer in config.trusted_issuers.values():
        yield f"USER of {issuer.name!r}", issuer.user, ("issuer", "claims")


def _problem(hook: hooks.Hook, keywords: tuple[str, ...]) -> str:
    if inspect.iscoroutinefunction(hook):
        return "it is async"
    try:
        inspect.signature(hook).bind(**dict.fromkeys(hooks.accepted(hook, keywords)))
    except (TypeError, ValueError) as error:
        return str(error)
    return ""
