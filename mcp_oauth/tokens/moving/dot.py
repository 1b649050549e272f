"""Reading DOT's tables, whichever models the host has swapped in. Nothing here writes.

Before 3.4 DOT has no resources, and no checksum on a refresh token. Before 3.0 it has no families,
and no checksums at all.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any
from uuid import UUID

from django.core.exceptions import ImproperlyConfigured
from django.db import router
from django.db.models import Min
from django.utils import timezone
from django.utils.module_loading import import_string
from oauth2_provider import models
from oauth2_provider.settings import oauth2_settings

from mcp_oauth.models.base import in_batches
from mcp_oauth.storage.encryption import digest
from mcp_oauth.tokens.moving.plan import BATCH_SIZE, Skip


def checksum(row: Any) -> str:
    """Of an access or refresh token. DOT's digest is the same as ours."""
    if hasattr(row, "token_checksum"):
        return str(row.token_checksum or "")
    return digest(row.token) if row.token else ""


def resources(row: Any) -> list[str]:
    """What DOT limits a token to. Empty for no limit."""
    return getattr(row, "resource", None) or []


@dataclass(frozen=True)
class Connection:
    """A refresh token with its access token, or an access token that stands alone."""

    access: Any
    refresh: Any = None

    @property
    def checksums(self) -> tuple[str, str]:
        """Of its refresh token and its access token. One that stands alone is given twice."""
        return checksum(self.refresh or self.access), checksum(self.access)

    @property
    def user(self) -> Any:
        return (self.refresh or self.access).user

    @property
    def chain(self) -> UUID | None:
        return getattr(self.refresh, "token_family", None)

    @property
    def parent_checksum(self) -> str | None:
        parent = self.access.source_refresh_token
        return checksum(parent) if parent else None

    @property
    def refresh_deadline(self) -> datetime | None:
        """DOT counts a refresh token's life from the end of its access token's."""
        lifetime = _refresh_lifetime()
        return self.access.expires + lifetime if lifetime else None

    def fault(self, resource_url: str) -> Skip | None:
        """Why DOT itself would not honour it at this resource."""
        access, head = self.access, self.refresh or self.access
        is_paired = (access.user_id, access.application_id) == (head.user_id, head.application_id)
        if not (is_paired and all(self.checksums)):
            return Skip.DAMAGED
        deadline = self.refresh_deadline if self.refresh else access.expires
        if deadline and deadline <= timezone.now():
            return Skip.EXPIRED
        if not access.is_valid() and access.expires > timezone.now():  # A swapped model's rule.
            return Skip.REVOKED
        if self.user and not self.user.is_active:
            return Skip.INACTIVE
        if not self._is_good_for(resource_url):
            return Skip.OTHER_RESOURCE
        return None

    def _is_good_for(self, url: str) -> bool:
        limits = [each for each in map(resources, (self.access, self.refresh)) if each]
        if not hasattr(self.access, "allows_audience"):
            return not limits  # A swapped model's own field, whose meaning we cannot know.
        # DOT's own rule, by the one name that stays as it moves between modules.
        rule = str(oauth2_settings.defaults["RESOURCE_SERVER_TOKEN_RESOURCE_VALIDATOR"])
        is_within = import_string(rule)
        return all(is_within(url, each) for each in limits) and self.access.allows_audience(url)


def application(client_id: str) -> Any:
    found = _rows(models.get_application_model()).filter(client_id=client_id)
    # MariaDB may have compared without regard to case.
    return next((each for each in found if each.client_id == client_id), None)


def connections(application: Any) -> Iterator[Connection]:
    refreshable = _usable_refresh_tokens().filter(application=application)
    related = refreshable.select_related("user", "access_token__source_refresh_token")
    for refresh in in_batches(related, BATCH_SIZE):
        yield Connection(refresh.access_token, refresh)
    alone = _lone_access_tokens().filter(application=application, expires__gt=timezone.now())
    for access in in_batches(alone.select_related("user", "source_refresh_token"), BATCH_SIZE):
        yield Connection(access)


def left_behind(application: Any) -> Counter[Skip]:
    """What `connections` passes over. There may be millions, so the database counts them."""
    refresh = _rows(models.get_refresh_token_model()).filter(application=application)
    expired = _lone_access_tokens().filter(application=application, expires__lte=timezone.now())
    return +Counter(
        {
            Skip.REVOKED: refresh.exclude(revoked=None).count(),
            Skip.ORPHANED: refresh.filter(revoked=None, access_token=None).count(),
            Skip.EXPIRED: expired.count(),
        }
    )


class Originals:
    """One application's tokens, found by their checksums. Make one for each pass over them."""

    def __init__(self, client_id: str) -> None:
        self._client_id = client_id

    def standing(self, access_checksums: Collection[str]) -> set[tuple[str, str]]:
        """The `checksums` of those connections that DOT has not refreshed, revoked or deleted."""
        model = models.get_access_token_model()
        if hasattr(model, "token_checksum"):
            found = _rows(model).filter(token_checksum__in=access_checksums)
        else:
            found = _rows(model).filter(pk__in=[self._keys.get(each) for each in access_checksums])
        # Read again, since DOT writes a new token into the old row where it does not rotate.
        access = {row.pk: checksum(row) for row in found}
        refresh = _usable_refresh_tokens().filter(access_token__in=list(access))
        return {
            *((each, each) for each in access.values()),
            *((checksum(row), access[row.access_token_id]) for row in refresh),
        }

    @cached_property
    def _keys(self) -> dict[str, object]:
        """Stands in for the column, since PostgreSQL can hash only with an extension."""
        rows = _rows(models.get_access_token_model()).filter(application__client_id=self._client_id)
        return {checksum(row): row.pk for row in in_batches(rows, BATCH_SIZE)}


def first_of_chains(chains: Collection[UUID]) -> dict[UUID | None, datetime]:
    """When the oldest refresh token that is left of each was made."""
    if not chains:
        return {}
    rows = _rows(models.get_refresh_token_model()).filter(token_family__in=chains).order_by()
    return dict(rows.values_list("token_family").annotate(Min("created")))


def oldest_revocation() -> datetime | None:
    """Of any application's refresh token. A rotation is one too."""
    rows = _rows(models.get_refresh_token_model())
    oldest: datetime | None = rows.aggregate(oldest=Min("revoked"))["oldest"]
    return oldest


def _refresh_lifetime() -> timedelta | None:
    value = oauth2_settings.REFRESH_TOKEN_EXPIRE_SECONDS or 0
    with suppress(TypeError, OverflowError):
        lifetime = value if isinstance(value, timedelta) else timedelta(seconds=value)
        if lifetime >= timedelta(0):
            return lifetime or None
    raise ImproperlyConfigured("REFRESH_TOKEN_EXPIRE_SECONDS must be a timedelta or seconds.")


def _usable_refresh_tokens() -> Any:
    return _rows(models.get_refresh_token_model()).filter(revoked=None, access_token__isnull=False)


def _lone_access_tokens() -> Any:
    return _rows(models.get_access_token_model()).filter(refresh_token=None)


def _rows(model: Any) -> Any:
    """From the primary, since a replica may not have heard of a revocation."""
    return model._default_manager.using(router.db_for_write(model))
