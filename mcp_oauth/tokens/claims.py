"""What a JWT, or introspection, says about a token."""

import json
import math
from datetime import datetime
from typing import Any

from django.core.serializers.json import DjangoJSONEncoder

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.host import hooks
from mcp_oauth.models import Token
from mcp_oauth.permissions import scopes

MAX_EXTRA_BYTES = 4096  # Servers refuse a header of much more than 8 KiB.
# Also those that a token of ours may lack, since a verifier would believe them.
_OURS = frozenset(
    {
        *("iss", "sub", "aud", "exp", "nbf", "iat", "jti", "client_id", "azp", "scope", "scp"),
        *("tsid", "cnf", "active", "token_type", "username", "context", "params"),
    }
)


def seconds_between(start: datetime, end: datetime) -> int:
    return math.ceil((end - start).total_seconds())


def claims_of(row: Token) -> dict[str, Any]:
    """RFC 9068 §2.2."""
    resource = get_config().resource(row.family.resource)
    claims = {
        "iss": get_config().issuers.of(resource) if resource else get_config().issuer,
        "sub": row.client_id if row.user_id is None else str(row.user_id),
        # As the settings spell it today, since other servers compare it exactly.
        "aud": resource.url if resource else row.family.resource,
        "client_id": row.client_id,
        "scope": row.scope,
        "iat": int(row.created.timestamp()),
    }
    if row.expires:
        claims["exp"] = int(row.created.timestamp()) + seconds_between(row.created, row.expires)
    if row.family.tsid:
        claims["tsid"] = str(row.family.tsid)
    return _extra_claims(row, resource) | claims


def _extra_claims(row: Token, resource: Resource | None) -> dict[str, Any]:
    hook, family = get_config().extra_claims, row.family
    if not (hook and resource):
        return {}
    about = (family.user, family.client_for_hooks, resource, row.scope.split(), family.context)
    given = hooks.call(hook, **scopes.hook_arguments(*about))
    with hooks.failure_as_refusal(hook):
        text = json.dumps(dict(given or {}), cls=DjangoJSONEncoder, allow_nan=False)
        if len(text) > MAX_EXTRA_BYTES:
            raise ValueError(f"Its claims are longer than {MAX_EXTRA_BYTES} bytes.")
    return {name: value for name, value in json.loads(text).items() if name not in _OURS}
