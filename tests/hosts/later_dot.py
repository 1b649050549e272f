"""The test settings, with a django-oauth-toolkit whose abstract bases have gained fields.

The development branch is not installed. What it adds to an application is imitated here.
"""

from django.db import models
from django.db.models.base import ModelBase

from tests.settings import *  # noqa: F403

_build = ModelBase.__new__


def _with_more_fields(cls, name, bases, attrs, **kwargs):
    if name in ("AbstractApplication", "AbstractGrant", "AbstractAccessToken"):
        attrs["added_text"] = models.CharField(max_length=10, default="x", db_index=True)
        attrs["added_link"] = models.ForeignKey(
            "auth.Group", models.CASCADE, null=True, related_name="+"
        )
        attrs["added_many"] = models.ManyToManyField("auth.Group", related_name="+")
        # Ours have these names: as a field of another type, a property and a reverse relation.
        for taken in ("jwks_uri", "tsid", "kind", "grace", "families"):
            attrs[taken] = models.IntegerField(unique=True, null=True)
    if name == "AbstractApplication":
        attrs["token_endpoint_auth_method"] = models.CharField(max_length=32, default="")
        attrs["require_pushed_authorization_requests"] = models.BooleanField(null=True)
        attrs["can_introspect"] = models.BooleanField(default=True)
    return _build(cls, name, bases, attrs, **kwargs)


ModelBase.__new__ = _with_more_fields
MIGRATION_MODULES = {"oauth2_provider": None}  # It would bring its own.
