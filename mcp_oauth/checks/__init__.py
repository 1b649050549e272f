"""System checks. Each names what is wrong and the remedy."""

from django.conf import settings
from django.core.checks import CheckMessage, Error, register

from mcp_oauth import conf
from mcp_oauth.checks import cors, guards, routes, setup, signatures, tenancy


@register("mcp_oauth")
def check_setup(**kwargs: object) -> list[CheckMessage]:
    if problems := conf.problems():
        return [Error(what, hint=remedy, id="mcp_oauth.E001") for what, remedy in problems]
    config = conf.get_config()
    found = [*setup.check(config), *signatures.check(config), *tenancy.check()]
    if not any(each.id == "mcp_oauth.E003" for each in found):  # These need our routes.
        found += [*routes.check(config), *cors.check(config), *guards.check(config)]
    return found


@register("mcp_oauth", deploy=True)
def check_deployment(**kwargs: object) -> list[CheckMessage]:
    if conf.problems():
        return []
    config = conf.get_config()
    has_urlconf = hasattr(settings, "ROOT_URLCONF")
    return [
        *setup.check_deployment(config),
        *(guards.check_deployment(config) if has_urlconf else ()),
    ]
