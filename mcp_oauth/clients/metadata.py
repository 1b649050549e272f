"""Client metadata (RFC 7591 §2), from a registration or a document, read in one place."""

from collections.abc import Mapping
from typing import Any

from rest_framework import serializers

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.keys.public_keys import usable_keys
from mcp_oauth.models import Client
from mcp_oauth.models.client import interactive_grants
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.text import printable

MAX_LIST_LENGTH = 50
MAX_KEYS = 20
Method = Client.AuthMethod


class _Words(serializers.ListField):
    """A list of strings, which some clients send as one string."""

    def __init__(self, *, keywords: bool = False, most: int = MAX_LIST_LENGTH, **kw: Any) -> None:
        self.keywords, self.most = keywords, most
        super().__init__(child=serializers.CharField(max_length=uris.MAX_LENGTH), **kw)

    def to_internal_value(self, data: Any) -> list[Any]:
        if isinstance(data, str):
            data = (data.replace(",", " ") if self.keywords else data).split()
        if isinstance(data, list):
            if len(data) > self.most:
                raise serializers.ValidationError(f"List at most {self.most} values.")
            data = [word for word in data if word not in (None, "")]
        return [word.lower() if self.keywords else word for word in super().to_internal_value(data)]


def _text() -> serializers.CharField:
    return serializers.CharField(max_length=uris.MAX_LENGTH, allow_blank=True, default="")


class _Metadata(serializers.Serializer[None]):
    redirect_uris = _Words(default=list)
    client_name = _text()
    token_endpoint_auth_method = _text()
    token_endpoint_auth_methods_supported = _Words(keywords=True, default=list)
    grant_types = _Words(keywords=True, default=list)
    response_types = _Words(keywords=True, default=list)
    scope = _Words(most=1000, default=list)
    jwks = serializers.DictField(default=dict)
    jwks_uri = _text()
    client_uri = _text()
    software_id = _text()
    software_version = _text()
    application_type = _text()

    def validate(self, data: dict[str, Any]) -> dict[str, Any]:
        listed = data["grant_types"] or ["authorization_code"]
        others = [name for name in (DEVICE_CODE, JWT_BEARER) if name in listed]
        can_do_without = any(name in get_config().grant_types for name in others)
        if "authorization_code" not in listed and not can_do_without:
            raise serializers.ValidationError({"grant_types": "Include authorization_code."})
        is_redirected = bool(data["redirect_uris"]) or not can_do_without
        if not ("authorization_code" in listed and is_redirected):
            refresh = ["refresh_token"] if DEVICE_CODE in others else []
            return {**data, "grant_types": [*others, *refresh]}
        if data["response_types"] and "code" not in data["response_types"]:
            raise serializers.ValidationError({"response_types": "Include code."})
        # Clients refresh whether or not they said that they would.
        return {**data, "grant_types": [*interactive_grants(), *others]}


def client_fields(raw: object, *, is_document: bool) -> dict[str, Any]:
    """The Client fields that this metadata sets. Policy is the operator's, and never among them."""
    if not isinstance(raw, Mapping):
        raise Refusal(Reason.BAD_METADATA, "Send a JSON object.")
    form = _Metadata(
        data={name: value for name, value in raw.items() if value not in (None, "", [])}
    )
    if not form.is_valid():
        name, problems = next(iter(form.errors.items()))
        reason = Reason.BAD_REDIRECT_URI if name == "redirect_uris" else Reason.BAD_METADATA
        raise Refusal(reason, f"{name}: {_first_message(problems)}")
    data = form.validated_data
    if "authorization_code" in data["grant_types"] and not data["redirect_uris"]:
        raise Refusal(Reason.NO_REDIRECT_URIS, "The app listed no redirect_uris.")
    method, assertion_optional = _negotiate(data, is_document)
    described = ("client_uri", "software_id", "software_version", "application_type")
    declared = {name: data[name] for name in described} | {"scope": " ".join(data["scope"])}
    return {
        "name": printable(data["client_name"], 100),
        "redirect_uris": " ".join(redirects.keep_acceptable(data["redirect_uris"])),
        "auth_method": method,
        "assertion_optional": assertion_optional,
        "grant_types": data["grant_types"],
        "metadata": {name: printable(value, 8192) for name, value in declared.items() if value},
        **(_keys(data) if method == Method.PRIVATE_KEY_JWT else {"jwks": {}, "jwks_uri": ""}),
    }


def _first_message(problems: Any) -> str:
    while not isinstance(problems, str):
        problems = next(iter(problems.values() if isinstance(problems, dict) else problems))
    return problems


def _negotiate(data: dict[str, Any], is_document: bool) -> tuple[str, bool]:
    """The method, and whether a private_key_jwt client may leave its assertion out."""
    declared = data["token_endpoint_auth_method"].lower()
    offered = [m.lower() for m in (declared, *data["token_endpoint_auth_methods_supported"]) if m]
    if not offered:
        return (Method.NONE.value if is_document else Method.SECRET_BASIC.value), False
    # A published document can hold no secret.
    served = [Method.NONE.value, Method.PRIVATE_KEY_JWT.value] if is_document else Method.values
    common = [method for method in offered if method in served]
    if not common:
        detail = f"token_endpoint_auth_method: Use one of {', '.join(served)}."
        raise Refusal(Reason.BAD_METADATA, detail)
    has_keys = bool(data["jwks"] or data["jwks_uri"])
    if Method.PRIVATE_KEY_JWT in common and common[0] in (Method.NONE, Method.PRIVATE_KEY_JWT):
        if Method.NONE in common and not has_keys:
            return Method.NONE.value, False
        return Method.PRIVATE_KEY_JWT.value, Method.NONE in common
    return common[0], False


def _keys(data: dict[str, Any]) -> dict[str, Any]:
    if bool(data["jwks"]) == bool(data["jwks_uri"]):
        raise Refusal(Reason.BAD_METADATA, "private_key_jwt takes either jwks or jwks_uri.")
    if data["jwks_uri"]:
        if not uris.origin(data["jwks_uri"]).startswith("https://"):
            raise Refusal(Reason.BAD_METADATA, "jwks_uri: Give an https URL.")
        return {"jwks_uri": data["jwks_uri"]}
    try:
        return {"jwks": usable_keys(data["jwks"], MAX_KEYS), "jwks_uri": ""}
    except ValueError as error:
        raise Refusal(Reason.BAD_METADATA, f"jwks: {error}") from None
