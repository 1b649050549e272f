"""The MCP_OAUTH setting, typed and read once."""

from functools import cache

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


def get_config() -> Config:
    config, found = _parsed()
    if found:
        raise ImproperlyConfigured(" ".join(f"{what} {remedy}" for what, remedy in found))
    return config


def problems() -> list[tuple[str, str]]:
    """Everything that is wrong with the setting, each with its remedy."""
    return _parsed()[1]


@cache
def _parsed() -> tuple[Config, list[tuple[str, str]]]:
    return parse(getattr(settings, "MCP_OAUTH", {}))


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: object) -> None:
    if setting == "MCP_OAUTH":
        _parsed.cache_clear()
