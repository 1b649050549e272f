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
_readings: dict[str, _Reading] = {}


def get_config() -> Config:
    config, found = _parsed()
    if found:
        raise ImproperlyConfigured(" ".join(f"{what} {remedy}" for what, remedy in found))
    return config


def problems() -> list[tuple[str, str]]:
    """Everything that is wrong with the setting, each with its remedy."""
    return _parsed()[1]


def _parsed() -> _Reading:
    """Threads that parse side by side all get one result: a resource equals only its own."""
    return _readings.get("MCP_OAUTH") or _readings.setdefault(
        "MCP_OAUTH", parse(getattr(settings, "MCP_OAUTH", {}))
    )


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: object) -> None:
    _readings.pop(setting, None)
