"""Reading DOT's tables, whichever models the host has swapped in. Nothing here writes."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db import router
from django.db.models import Min
from django.utils import timezone
from oauth2_provider import models
from oauth2_provider.oauth2_validators import validate_resource_as_url_prefix

from mcp_oauth.models.base import in_batches
from mcp_oauth.tokens.moving.plan import BATCH_SIZE, Skip


@dataclass(frozen=True)
class Connection:
    """A refresh token with its access token, or an access token that stands alone."""

    access: Any
    refresh: Any = None

    @property
    def checksums(self) -> tuple[str, str]:
        """Of its refresh token and its access token. One that stands alone is given twice."""
        return (self.refresh or self.access).token_checksum, self.access.token_checksum

    @property
    def user(self) -> Any:
        return (self.refresh or self.access).user

    @property
    def chain(self) -> UUID | None:
        return self.refresh.token_family if self.refresh else None

    @property
    def parent_checksum(self) -> str | None:
        parent = self.access.source_refresh_token
        return parent.token_checksum if parent else None

    @property
    def refresh_deadline(self) -> datetime | None:
        """DOT counts a refresh token's life from the end of its access token's."""
        lifetime = models.refresh_token_expire_timedelta()
        return self.access.expires + lifetime if lifetime else None

    def fault(self, resource_url: str) -> Skip | None:
        """Why DOT itself would not honour it at this resource."""
        access, head = self.access, self.refresh or self.access
        is_paired = (access.user_id, access.application_id) == (head.user_id, head.application_id)
        if not (is_paired and access.token_checksum and head.token_checksum):
            return Skip.DAMAGED
        deadline = self.refresh_deadline if self.refresh else access.expires
        if deadline and deadline <= timezone.now():
            return Skip.EXPIRED
        if not access.is_valid() and access.expires > timezone.now():  # A swapped model's rule.
            return Skip.REVOKED
        if self.user and not self.user.is_active:
            return Skip.INACTIVE
        limits = (access.resource, head.resource)
        is_within = all(validate_resource_as_url_prefix(resource_url, each) for each in limits)
        if not (is_within and access.allows_audience(resource_url)):
            return Skip.OTHER_RESOURCE
        return None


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


def standing(access_checksums: Collection[str]) -> set[tuple[str, str]]:
    """The `checksums` of those connections that DOT has not refreshed, revoked or deleted."""
    access = _rows(models.get_access_token_model()).filter(token_checksum__in=access_checksums)
    pairs = _usable_refresh_tokens().filter(access_token__token_checksum__in=access_checksums)
    return {
        *access.values_list("token_checksum", "token_checksum"),
        *pairs.values_list("token_checksum", "access_token__token_checksum"),
    }


def first_of_chains(chains: Collection[UUID]) -> dict[UUID | None, datetime]:
    """When the oldest refresh token that is left of each was made."""
    rows = _rows(models.get_refresh_token_model()).filter(token_family__in=chains).order_by()
    return dict(rows.values_list("token_family").annotate(Min("created")))


def oldest_revocation() -> datetime | None:
    """Of any application's refresh token. A rotation is one too."""
    rows = _rows(models.get_refresh_token_model())
    oldest: datetime | None = rows.aggregate(oldest=Min("revoked"))["oldest"]
    return oldest


def _usable_refresh_tokens() -> Any:
    return _rows(models.get_refresh_token_model()).filter(revoked=None, access_token__isnull=False)


def _lone_access_tokens() -> Any:
    return _rows(models.get_access_token_model()).filter(refresh_token=None)


def _rows(model: Any) -> Any:
    """From the primary, since a replica may not have heard of a revocation."""
    return model._default_manager.using(router.db_for_write(model))
