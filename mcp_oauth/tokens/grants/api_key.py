"""Static keys, which an operator makes."""

import re
from collections.abc import Sequence
from datetime import datetime

from django.core.exceptions import ValidationError
from django.db import IntegrityError
from django.utils.translation import gettext as _

from mcp_oauth.conf import Resource
from mcp_oauth.host import tenancy
from mcp_oauth.models import ImportedKey, Token, TokenFamily, atomic
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.permissions.context import as_context
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.storage.encryption import new_secret
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.beginning import begin_now
from mcp_oauth.tokens.recognition import spellings_of

# A key is found by a fast digest, which protects only a key that is too long to guess.
_IMPORTABLE_KEY = re.compile(r"[\x21-\x7e]{20,1024}")


def create_api_key(
    *,
    name: str,
    user: User,
    resource: Resource,
    scopes: Sequence[str] = (),
    expires: datetime | None = None,
    existing: str | None = None,
    context: object = None,
    remark: str = "",
) -> minting.Minted:
    if not printable(name):
        raise ValidationError(_("The key needs a name."))
    if resource.upstream:
        raise ValidationError(_("A resource with an upstream provider cannot take API keys."))
    if unknown := set(scopes) - set(resource.scopes):
        raise ValidationError(_("The resource has no scope %r.") % min(unknown))
    if existing is not None and not _IMPORTABLE_KEY.fullmatch(existing):
        raise ValidationError(_("A key must be 20 to 1024 ASCII characters with no blanks."))
    family = TokenFamily(
        grant=TokenFamily.Grant.API_KEY,
        name=printable(name, 100),
        user=user,
        resource=resource.url,
        context=None if context is None else as_context(context),
        scope=" ".join(scopes or resource.default_scopes),
    )
    if expires and expires <= family.created:
        raise ValidationError(_("The expiry is in the past."))
    _check_permitted(family, resource)
    row = minting.new_row(family, Token.Kind.API_KEY, family.scopes, family.created, expires)
    key = minting.as_opaque(row, existing or minting.KEY_PREFIX + new_secret())
    try:
        with atomic():
            begin_now(row, remark)
            for checksum in spellings_of(existing) if existing else ():
                ImportedKey.objects.get_or_create(checksum=checksum)
    except IntegrityError:
        raise ValidationError(_("That key is stored already.")) from None
    return key


def _check_permitted(key: TokenFamily, resource: Resource) -> None:
    try:
        tenancy.require_own_users()
        is_permitted = scopes.site_permits(
            key.user, key.client_for_hooks, resource, key.scopes, key.context
        )
    except Refusal as refusal:
        raise ValidationError(f"{refusal.reason.summary} {refusal.reason.advice}") from None
    if not is_permitted:
        raise ValidationError(_("CAN_AUTHORIZE does not let this user have such a key."))
