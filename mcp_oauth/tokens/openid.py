"""What OpenID Connect tells a client of its user (Core §2, §5)."""

import json
from collections.abc import Sequence
from typing import Any

from django.core.serializers.json import DjangoJSONEncoder

from mcp_oauth.conf import get_config
from mcp_oauth.host import hooks
from mcp_oauth.keys import signing
from mcp_oauth.models import AuthorizationCode, TokenFamily
from mcp_oauth.models.users import User
from mcp_oauth.permissions.scopes import identity_among
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import Secret

CLAIMS_BY_SCOPE = {
    "email": ("email", "email_verified"),
    "profile": (
        *("name", "family_name", "given_name", "middle_name", "nickname", "preferred_username"),
        *("profile", "picture", "website", "gender", "birthdate", "zoneinfo", "locale"),
        "updated_at",
    ),
}


def user_claims(user: User, scopes: Sequence[str]) -> dict[str, Any]:
    """Only what the consent page named leaves the site, whatever else the hook returns."""
    hook = get_config().openid_claims
    assert hook  # noqa: S101
    shared = {name for each in identity_among(scopes) for name in CLAIMS_BY_SCOPE.get(each, ())}
    given = hooks.call(hook, user=user, scopes=list(scopes))
    with hooks.failure_as_refusal(hook):
        kept = {k: v for k, v in dict(given or {}).items() if k in shared and v not in (None, "")}
        is_verified = kept.pop("email_verified", False) is True
        claims = json.loads(json.dumps(kept, cls=DjangoJSONEncoder, allow_nan=False))
    verified = {"email_verified": is_verified} if "email" in claims else {}
    return {**claims, **verified, "sub": str(user.pk)}


def may_have_id_tokens(client_id: str) -> bool:
    """The client's id is their audience, so it must not be that of another kind of token."""
    config = get_config()
    backends = {uris.canonical(each.backend) for each in config.resources if each.backend}
    return config.resource(client_id) is None and uris.canonical(client_id) not in backends - {None}


def id_token(code: AuthorizationCode, family: TokenFamily, scopes: Sequence[str]) -> str | None:
    if not (identity_among(scopes) and may_have_id_tokens(family.public_client_id)):
        return None
    now = int(family.created.timestamp())
    claims = {
        **user_claims(code.user, scopes),
        **json.loads(code.claims or "{}"),
        "iss": get_config().issuer,
        "aud": family.public_client_id,
        "iat": now,
        "exp": now + signing.UNSTORED_TOKEN_SECONDS,
    }
    return Secret(signing.signer(signing.id_token_key().kid).sign(claims, "JWT"))
