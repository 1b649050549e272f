"""Reading the site's configuration from the environment and from files."""

import codecs
import json
import os
import secrets
import tempfile
from contextlib import suppress
from io import StringIO
from pathlib import Path
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from dotenv import dotenv_values
from dotenv.parser import parse_stream

_PREFIX = "MCP_OAUTH_"
_TEXT_KEYS = {
    "ISSUER",
    "SITE_NAME",
    "SIGNING_KEY",
    "CAN_AUTHORIZE",
    "OPENID_CLAIMS",
    "EGRESS_PROXY",
}
_LIST_KEYS = {
    *("RESOURCES", "DEFAULT_SCOPES", "ENCRYPTION_KEYS", "REDIRECT_SCHEMES"),
    *("METADATA_DOCUMENT_HOSTS", "REDIRECT_HOSTS", "ALLOWED_ORIGINS", "TRUSTED_PROXIES"),
}
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_FLAG_KEYS = {
    *("SLIDING_EXPIRY", "DYNAMIC_REGISTRATION", "METADATA_DOCUMENTS", "HIDE_DOT_ADMIN"),
    *("REVOKE_ON_PASSWORD_CHANGE", "UPSTREAM_TOKEN_ENDPOINT", "TOOL_CHALLENGES", "DEVICE_FLOW"),
    "CALL_LOG",
}


def env_file() -> Path:
    return Path(os.environ.get("ENV_FILE", Path(__file__).resolve().parent.parent / ".env"))


def load_env_file(path: Path) -> None:
    """The real environment wins. A line that cannot be read stops the site, rather than be lost."""
    if not path.is_file():
        return
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ImproperlyConfigured(f"{path} is not UTF-8. Save it again in that encoding.")
    for entry in parse_stream(StringIO(text)):
        if entry.error or (entry.key and (entry.value is None or not entry.key.isidentifier())):
            raise ImproperlyConfigured(f"{path}, line {entry.original.line}: write NAME=value.")
    for name, value in dotenv_values(stream=StringIO(text), interpolate=False).items():
        try:
            os.environ.setdefault(name, value or "")
        except UnicodeEncodeError:
            message = f"{path}: this locale cannot hold the text of {name}. Set PYTHONUTF8=1."
            raise ImproperlyConfigured(message) from None


def mcp_oauth_settings() -> dict[str, Any]:
    """MCP_OAUTH_<KEY> for each key. The app's system checks judge the values."""
    given = {k.removeprefix(_PREFIX): v for k, v in os.environ.items() if k.startswith(_PREFIX)}
    return {key: _value(key, text.strip()) for key, text in given.items() if text.strip()}


def _value(key: str, text: str) -> Any:
    if key in _TEXT_KEYS:
        return text.replace("\\n", "\n")
    if key in _LIST_KEYS and not text.startswith("["):
        return text.replace(",", " ").split()
    if key in _FLAG_KEYS:
        return {**_WORDS, "1": True, "0": False}.get(text.lower(), text)
    with suppress(ValueError):
        return json.loads("null" if text.lower() in ("none", "never") else text)
    return text


def private_file(path: Path, content: str = "") -> Path:
    """Create it with mode 0600 if it is missing. Of several processes that try, one succeeds."""
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
            draft.write(content)
            draft.flush()
            os.link(draft.name, path)
    return path


def stored_secret(path: Path) -> str:
    return private_file(path, secrets.token_urlsafe(50)).read_text().strip()
