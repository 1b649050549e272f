"""Calling the functions that the site's settings name."""

import inspect
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

logger = logging.getLogger("mcp_oauth")
Hook = Callable[..., Any]


def call(hook: Hook, **offered: object) -> Any:
    """A hook gets the keywords that it accepts."""
    with failure_as_refusal(hook):
        return hook(**{name: offered[name] for name in accepted(hook, offered)})


@contextmanager
def failure_as_refusal(hook: Hook) -> Iterator[None]:
    """A hook that fails grants nothing, and ends nobody's connection either."""
    try:
        yield
    except Exception as error:
        logger.exception("The hook %r failed.", hook)
        raise Refusal(Reason.HOOK_FAILED, type(error).__name__) from error


def says_yes(hook: Hook, **offered: object) -> bool:
    return call(hook, **offered) is True


def accepted(hook: Hook, keywords: Collection[str]) -> list[str]:
    parameters = inspect.signature(hook).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in keywords if takes_any or name in parameters]


def asks_for(hook: Hook | None, keyword: str) -> bool:
    """Whether it names this parameter. One that takes **kwargs may never look at it."""
    parameter = inspect.signature(hook).parameters.get(keyword) if hook else None
    return parameter is not None and parameter.kind is not parameter.VAR_KEYWORD
