"""What all of our models share."""

from typing import TYPE_CHECKING, Any, TypeVar

from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper

M = TypeVar("M", bound=models.Model)

if TYPE_CHECKING:
    CharField = models.CharField[str, str]
else:
    CharField = models.CharField


class PrimaryQuerySet(models.QuerySet[M]):
    """Reads where it writes, since a lagging replica would bring revoked tokens back."""

    @property
    def db(self) -> str:
        return getattr(self, "_db", None) or router.db_for_write(self.model)


class ExactCharField(CharField):
    """Compared case by case on MariaDB and MySQL too."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        parameters = super().db_parameters(connection)
        if connection.vendor == "mysql":
            return {**parameters, "collation": "utf8mb4_bin"}
        return parameters
