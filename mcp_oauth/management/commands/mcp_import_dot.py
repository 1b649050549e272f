import time
from collections.abc import Collection
from typing import Any
from uuid import UUID

from django.core.exceptions import ValidationError
from django.core.management import CommandError, CommandParser
from django.db import IntegrityError

from mcp_oauth.clients import documents, operator, redirects
from mcp_oauth.conf import Resource, get_config
from mcp_oauth.management import base
from mcp_oauth.models import Client, ImportedClient, Token
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens.moving import applications, dot
from mcp_oauth.tokens.moving.importing import Import, end_what_dot_ended
from mcp_oauth.tokens.moving.plan import CutOff, Plan, Unfit

_PROGRESS_SECONDS = 2
_MOST_SCOPES_SHOWN = 20


class Command(base.Command):
    help = "Copy applications of django-oauth-toolkit (DOT), with their secrets and live tokens."

    def add_arguments(self, parser: CommandParser) -> None:
        add = parser.add_argument
        add("--client", action="append", required=True, metavar="ID", help="Repeatable.")
        add("--resource", required=True, metavar="URL", help="What the tokens will be good for.")
        add(
            "--map-scope",
            action="append",
            metavar="OLD=NEW",
            help="Repeatable. Grant NEW in place of DOT's OLD. With no NEW, drop OLD.",
        )
        add("--dry-run", action="store_true", help="Count, and change nothing.")

    def handle(self, *args: Any, **options: Any) -> None:
        self.is_loud = options["verbosity"] > 0
        resource = get_config().resource(options["resource"])
        if resource is None:
            raise CommandError(f"{options['resource']!r} is not one of RESOURCES.")
        if resource.upstream:
            raise CommandError("That resource needs each user to sign in at its UPSTREAM.")
        plan = Plan(resource, _scope_map(options["map_scope"] or [], resource), options["dry_run"])
        chosen = {client_id: _application(client_id) for client_id in options["client"]}
        unfit = []
        for client_id, application in chosen.items():
            self._say(f"{client_id} ({application.name})" if application else client_id, indent="")
            try:
                self._import(application, plan)
            except Unfit as why:
                self._say(f"Skipped. {why}")
                unfit.append(f"{client_id}: {why}")
                self._follow_endings(client_id, plan, is_cut_off=isinstance(why, CutOff))
            except IntegrityError:  # Its text would quote the rows.
                raise CommandError(
                    "Rows changed meanwhile, or another import is running. Run this again."
                ) from None
        if unfit:
            lines = [f"Applications skipped: {len(unfit)} of {len(chosen)}.", *unfit]
            raise CommandError("\n".join(printable(line, 600) for line in lines))

    def _import(self, application: Any, plan: Plan) -> None:
        client = applications.client_for(application, plan)
        verb, is_new = "Would import" if plan.is_dry_run else "Imported", client.pk is None
        self._vet(client)
        if not plan.is_dry_run:
            applications.store(client)
        self._say(f"{verb} the client." if is_new else "The client is here already.")
        work, shown = Import(application, client, plan), time.monotonic()
        for read in work.run():
            if time.monotonic() - shown >= _PROGRESS_SECONDS:
                self._say(f"Read {read} connections so far.")
                shown = time.monotonic()
        self._say(
            f"{verb} {work.connections} connections, with {work.tokens[Token.Kind.ACCESS]} "
            f"access tokens and {work.tokens[Token.Kind.REFRESH]} refresh tokens."
        )
        self._follow_endings(client.client_id, plan, replaced=work.replaced)
        for why, count in work.skipped.most_common():
            self._say(f"Skipped {count}: {why.value}.")
        for name, count in work.unknown_scopes.most_common(_MOST_SCOPES_SHOWN):
            self._say(f"The resource lacks the scope {name!r}, held by {count} (see --map-scope).")

    def _follow_endings(
        self, client_id: str, plan: Plan, is_cut_off: bool = False, replaced: Collection[UUID] = ()
    ) -> None:
        if ended := end_what_dot_ended(client_id, plan, is_cut_off=is_cut_off, replaced=replaced):
            verb = "Would revoke" if plan.is_dry_run else "Revoked"
            self._say(f"{verb} {ended} earlier copies, whose originals have ended in DOT.")

    def _vet(self, client: Client) -> None:
        """Hold it to the rules for clients that are made here."""
        try:
            if client.is_document:
                if not documents.is_document_url(client.client_id):
                    raise Unfit("Its id is not a metadata document's URL.")
                documents.check_allowed(client.client_id)
            if client.pk is None:
                self._drop_bad_redirects(client)
                # As an operator's, since the checks on an id are made only for those.
                fields = ("client_id", "auth_method", "grant_types", "redirect_uris")
                operator.validate(Client(**{name: getattr(client, name) for name in fields}))
        except ValidationError as error:
            raise Unfit(" ".join(error.messages)) from None
        except Refusal as refusal:
            raise Unfit(str(refusal)) from None

    def _drop_bad_redirects(self, client: Client) -> None:
        kept = []
        for uri in client.redirect_uris.split():
            if redirects.is_acceptable(uri) and "*" not in uri:
                kept.append(uri)
            else:
                self._say(f"Left out the redirect URI {quoted_url(uri)}: a wildcard, or unsafe.")
        client.redirect_uris = " ".join(kept)
        if not kept and "authorization_code" in client.grant_types:
            self._say("With no redirect URI, it can refresh but cannot sign anyone in.")
            client.grant_types = ["refresh_token"]

    def _say(self, text: str, indent: str = "  ") -> None:
        if self.is_loud:
            self.stdout.write(indent + printable(text, 600))
            self.stdout.flush()


def _application(client_id: str) -> Any:
    """None for one that was imported, and has since been deleted in DOT."""
    if client_id.isprintable():
        application = dot.application(client_id)
        if application or ImportedClient.objects.filter(client_id=client_id).exists():
            return application
    raise CommandError(f"django-oauth-toolkit has no application {client_id!r}.")


def _scope_map(pairs: list[str], resource: Resource) -> dict[str, list[str]]:
    mapped: dict[str, list[str]] = {}
    for pair in pairs:
        old, equals, new = pair.partition("=")
        if not (old and equals) or not set(new.split()) <= set(resource.scopes):
            known = " ".join(resource.scopes)
            raise CommandError(f"--map-scope {pair!r}: Give OLD=NEW, with NEW among: {known}")
        mapped.setdefault(old, []).extend(new.split())
    return mapped
