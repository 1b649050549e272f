"""Keeping secrets out of error reports, logs and events.

Error reports show the local variables of each frame. Wherever a request, a command or a thread
enters our code, `conceals` wipes those on the way out, so no function below has to remember to.
The few secrets that stay in reach while the host's own code runs have a type that prints blank.
"""

import gc
import re
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from inspect import iscoroutinefunction
from typing import Any, TypeVar, cast

from mcp_oauth.strings import uris

Function = TypeVar("Function", bound=Callable[..., Any])

_GENERATED = re.compile(r"[A-Za-z0-9_-]{40,}")  # Ours have 43 of these characters, or more.
_NAME_PART = re.compile(r"[A-Z0-9]{0,15}|[a-z0-9]{0,20}([A-Z]{1,5}[a-z]{2,}[0-9]?){0,12}[A-Z]{0,5}")
_WORDS = re.compile(r"([a-z]{0,15}[._-]){0,6}([a-z]{0,15}|v[0-9]|oauth2[a-z]{0,8})")


class Secret(str):
    def __repr__(self) -> str:
        return "<secret>"


class SecretBytes(bytes):
    def __repr__(self) -> str:
        return "<secret>"


def conceals(function: Function) -> Function:
    """An exception that leaves `function` keeps its traceback, less the local variables.

    Any exception: servers end a slow request with SystemExit, a cancellation or gevent's Timeout,
    and those are reported too.
    """

    @wraps(function)
    def concealing(*args: Any, **kwargs: Any) -> Any:
        callers_own = sys.exception()
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            del args, kwargs
            _wipe(error, {id(callers_own)})
            raise

    @wraps(function)
    async def concealing_async(*args: Any, **kwargs: Any) -> Any:
        callers_own = sys.exception()
        try:
            return await function(*args, **kwargs)
        except BaseException as error:
            del args, kwargs
            _wipe(error, {id(callers_own)})
            raise

    return cast(Function, concealing_async if iscoroutinefunction(function) else concealing)


def _wipe(error: BaseException | None, seen: set[int]) -> None:
    if error is None or id(error) in seen:
        return
    seen.add(id(error))
    for frame, _line in traceback.walk_tb(error.__traceback__):
        # Before Python 3.13, clearing a suspended coroutine's frame would close it. There, the
        # collector tracks a frame only once it has finished.
        if sys.version_info >= (3, 13) or gc.is_tracked(frame):
            with suppress(RuntimeError):  # It has not finished.
                frame.clear()
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    for each in (error.__cause__, error.__context__, *members):
        _wipe(each, seen)


def masked(text: str) -> str:
    """Without anything that looks like a token, a code or a secret that we made."""
    return _GENERATED.sub("…", text)


def quoted_url(value: str) -> str:
    """As much of a URL from a client as is safe to keep. It may have put anything there."""
    parts = uris.split(re.split(r"[?#]", value)[0])
    if parts is None or not (parts.netloc or parts.path.startswith("/")):
        return "(not a plain URL)"
    segments = (each if _WORDS.fullmatch(each) else "…" for each in parts.path.split("/"))
    address = f"{parts.scheme}:{'//' * bool(parts.netloc)}{parts.netloc}{'/'.join(segments)}"
    return masked(address) + ("?…" if "?" in value else "#…" if "#" in value else "")


def masked_name(name: str) -> str:
    """Like `masked`, for a tool's name, which may be as long. Its words give it away."""

    def is_words(run: str) -> bool:
        return all(_NAME_PART.fullmatch(part) for part in re.split("[_-]", run))

    return _GENERATED.sub(lambda run: run[0] if is_words(run[0]) else "…", name[:2000])
