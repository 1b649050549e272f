"""Transactions on the database that holds our tables."""

from django.apps import apps
from django.db import router, transaction


def database() -> str:
    return router.db_for_write(apps.get_model("mcp_oauth", "Token"))


def atomic(*, savepoint: bool = True) -> transaction.Atomic:
    """Begin with a write: SQLite fails at once, without waiting, when a reader turns writer."""
    return transaction.atomic(using=database(), savepoint=savepoint)
