"""What this installation's own records show."""

from collections.abc import Iterator
from datetime import timedelta

from django import db
from django.core.checks import run_checks
from django.db.migrations.loader import MigrationLoader

from mcp_oauth.checks.messages import MayStopClients, StopsClients
from mcp_oauth.conf import get_config
from mcp_oauth.doctor import Finding
from mcp_oauth.keys import rotation
from mcp_oauth.models import TokenFamily, database
from mcp_oauth.models.failures import diagnose
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit


def examine(is_given_a_url: bool = False) -> Iterator[Finding]:
    for check in run_checks(tags=["mcp_oauth"]):
        if isinstance(check, StopsClients) and not check.is_silenced():
            yield Finding("FAIL", "Settings", check.msg, check.hint or "")
        elif isinstance(check, MayStopClients) and not check.is_silenced():
            yield Finding("warn", "Settings", check.msg, check.hint or "")
    try:
        if pending := _unapplied_migrations():
            message = f"It is not migrated: {', '.join(pending)}."
            yield Finding("FAIL", "Database", message, Reason.DATABASE_NOT_MIGRATED.advice)
            return
        problem = rotation.trouble()
        reaping, is_overdue = audit.last_reaping()
        refusals = audit.recent_refusals(timedelta(days=1))
        forgivable = TokenFamily.objects.lost_to_strictness(timedelta(days=7)).count()
    except db.Error as error:
        yield Finding("FAIL", "Database", str(error), diagnose(error)[0].advice)
        return

    if problem:
        yield Finding("FAIL", "Signing key", "No token can be signed.", problem)
    else:
        yield Finding("ok", "Signing key", "Usable.")

    when = f"Last ran {reaping.created:%Y-%m-%d %H:%M}." if reaping else "It has not run."
    remedy = "Run `manage.py reap_tokens` from cron, daily or hourly." if is_overdue else ""
    yield Finding("warn" if is_overdue else "ok", "Reaper", when, remedy)

    if forgivable:
        message = f"Connections that a forgiving refresh would have saved in 7 days: {forgivable}."
        remedy = 'Set REFRESH_REUSE to "forgiving", for the site or on a client\'s page.'
        yield Finding("warn", "Logouts", message, remedy)

    for pattern in () if is_given_a_url else get_config().patterns:
        remedy = "Run `mcp_doctor URL` with one customer's URL."
        yield Finding("warn", "Patterns", f"{pattern.url} is not walked by default.", remedy)

    pinned = get_config().pinned_documents
    for url, document in pinned.items():
        keys = document.get("jwks_uri") if isinstance(document, dict) else None
        if keys and str(keys) not in pinned and not document.get("jwks"):
            remedy = f"If this server cannot reach it, pin a copy of {keys} too."
            yield Finding("warn", "Pinned documents", f"The keys of {url} are fetched.", remedy)

    for refusal in refusals:
        step = "Refresh races" if refusal.reason == Reason.REFRESH_RACED.code else "Refusals"
        message = f"{refusal.count} in the last day ({refusal.reason}). {refusal.summary}"
        yield Finding("warn", step, message, refusal.advice)
    if not refusals:
        yield Finding("ok", "Refusals", "None in the last day.")


def _unapplied_migrations() -> list[str]:
    loader = MigrationLoader(db.connections[database()])
    pending = set(loader.graph.nodes) - set(loader.applied_migrations)
    return sorted(name for app, name in pending if app == "mcp_oauth")
