"""What a database error means to the operator."""

from django import db

from mcp_oauth.refusals.reasons import Reason

_POSTGRESQL_STATES = ("42P01", "42703")  # An undefined table, or column.
_MYSQL_CODES = (1146, 1054)
_SQLITE_PHRASES = ("no such table", "no such column", "has no column named")


def error_code(error: db.Error) -> object:
    """MySQL's number, or PostgreSQL's SQLSTATE under either driver's name for it."""
    if error.args and isinstance(error.args[0], int):
        return error.args[0]
    cause = error.__cause__
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)


def diagnose(error: db.Error) -> tuple[Reason, str]:
    """A reason and a detail. The error's own text is left out, since it may quote a row."""
    code = error_code(error)
    first = error.args[0] if error.args else ""
    is_sqlites = isinstance(error, db.OperationalError) and isinstance(first, str)
    if (
        code in _POSTGRESQL_STATES
        or code in _MYSQL_CODES
        or (is_sqlites and any(phrase in first for phrase in _SQLITE_PHRASES))
    ):
        return Reason.DATABASE_NOT_MIGRATED, Reason.DATABASE_NOT_MIGRATED.advice
    return Reason.DATABASE_UNAVAILABLE, type(error).__name__
