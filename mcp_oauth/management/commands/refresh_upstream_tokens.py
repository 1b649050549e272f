from typing import Any

from django.core.management import CommandError

from mcp_oauth.conf import get_config
from mcp_oauth.host import extras
from mcp_oauth.management import base
from mcp_oauth.refusals.errors import SessionEnded


class Command(base.Command):
    help = "Renew the upstream tokens of active sessions that expire within five minutes."

    def handle(self, *args: Any, **options: Any) -> None:
        if not get_config().upstreams:
            raise CommandError("No provider is configured in MCP_OAUTH['UPSTREAMS'].")
        outcomes = list(extras.upstream().renew_ahead())
        ended = sum(isinstance(each, SessionEnded) for each in outcomes)
        failures = [each for each in outcomes if each and not isinstance(each, SessionEnded)]
        if options["verbosity"] > 0:
            self.stdout.write(f"Renewed {outcomes.count(None)}, ended by the provider {ended}.")
        if failures:
            raise CommandError(f"Could not renew {len(failures)}. {failures[0]}")
