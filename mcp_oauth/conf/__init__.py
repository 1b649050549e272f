"""The MCP_OAUTH setting, typed and read once."""

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.dispatch import receiver

from mcp_oauth.conf.issuers import TrustedIssuer
from mcp_oauth.conf.parsing import parse
from mcp_oauth.conf.providers import Provider
from mcp_oauth.conf.types import Config
from mcp_oauth.resources.resource import Resource

__all__ = ["Config", "Provider", "Resource", "TrustedIssuer", "get_config", "problems"]

_Reading = tuple[Config, list[tuple[str, str]]]
_readings: dict[str, list[_Reading]] = {}


def get_config() -> Config:
    config, found = _parsed()
    if found:
        raise ImproperlyConfigured(" ".join(f"{what} {remedy}" for what, remedy in found))
    return config


def problems() -> list[tuple[str, str]]:
    """Everything that is wrong with the setting, each with its remedy."""
    return _parsed()[1]


def _parsed() -> _Reading:
    """Threads that parse side by side all get the first result: a resource equals only its own."""
    # Taken before parsing, so that a reading which a change overtakes is dropped with its list.
    made = _readings.setdefault("MCP_OAUTH", [])
    if not made:
        made.append(parse(getattr(settings, "MCP_OAUTH", {})))
    return made[0]


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: object) -> None:
    _readings.pop(setting, None)
