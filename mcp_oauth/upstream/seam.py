"""All that the core asks of this package. It gets here through `extras.upstream()`."""

from mcp_oauth.conf import Provider
from mcp_oauth.models import Client, UpstreamSession
from mcp_oauth.models.users import User
from mcp_oauth.upstream import arrivals, flow, lifetime, service, vault


class Upstream:
    # A browser's visit to the provider.
    visit_lifetime = arrivals.LIFETIME
    callback_url = staticmethod(flow.callback_url)
    begin_visit = staticmethod(flow.begin)
    resume_visit = staticmethod(flow.resume)
    finish_visit = staticmethod(flow.finish)

    # A guarded request.
    admit = staticmethod(lifetime.admit)
    ending_of = staticmethod(lifetime.ending_of)
    refresh_before_transaction = staticmethod(service.refresh_before_transaction)
    credential = staticmethod(service.aget_valid_token)

    # Other processes, and cron.
    token_for_server = staticmethod(service.token_for_server)
    renew_ahead = staticmethod(service.renew_ahead)

    @staticmethod
    def session_for_tests(
        user: User, client: Client, provider: Provider, token: str
    ) -> UpstreamSession:
        return vault.create(user, client, provider, str(user.pk), vault.Tokens(access_token=token))
