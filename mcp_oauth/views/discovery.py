"""The documents by which a client finds everything else (RFCs 8414, 9728 and 7517)."""

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.clients import documents
from mcp_oauth.conf import Config, Resource, get_config
from mcp_oauth.conf.types import ID_TOKEN_ALGORITHM
from mcp_oauth.http.endpoint import endpoint
from mcp_oauth.http.peer import host_of
from mcp_oauth.issuers.assertions import ID_JAG_PROFILE
from mcp_oauth.keys import signing
from mcp_oauth.keys.public_keys import ALGORITHMS
from mcp_oauth.models import Client
from mcp_oauth.permissions import scopes
from mcp_oauth.resources import spelling
from mcp_oauth.tokens.openid import CLAIMS_BY_SCOPE


@endpoint("GET")
def authorization_server(request: HttpRequest, path: str = "") -> HttpResponse:
    config = get_config()
    # Some clients put the resource's path where the issuer's belongs.
    is_resources = any(each.is_at(_rooted(path)) for each in config.resources)
    is_known = not _rooted(path) or is_issuers_path(config, path) or is_resources
    if not (is_known and config.issuers.here()):
        return _not_found()
    served = {name for resource in config.resources for name in resource.scopes}
    own_scopes = [name for name in config.scopes if name in served]
    document = {
        "issuer": config.issuer,
        "authorization_endpoint": config.endpoint("authorize"),
        "token_endpoint": config.endpoint("token"),
        "revocation_endpoint": config.endpoint("revoke"),
        "introspection_endpoint": config.endpoint("introspect"),
        "jwks_uri": config.endpoint("jwks"),
        "scopes_supported": scopes.with_identity(own_scopes, list(scopes.IDENTITY)),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": config.grant_types,
        "code_challenge_methods_supported": ["S256"],
        "authorization_response_iss_parameter_supported": True,
        "client_id_metadata_document_supported": documents.are_advertised(),
        "protected_resources": [e.url for e in config.literals if config.is_issued_here(e.url)],
    }
    for name in ("token", "revocation", "introspection"):
        methods = [m for m in Client.AuthMethod.values if name != "introspection" or m != "none"]
        document[f"{name}_endpoint_auth_methods_supported"] = methods
        document[f"{name}_endpoint_auth_signing_alg_values_supported"] = ALGORITHMS
    return _published(document | _optional_parts(config))


def is_issuers_path(config: Config, path: str) -> bool:
    return _rooted(path) == config.issuer_path


def _optional_parts(config: Config) -> dict[str, object]:
    parts: dict[str, object] = {}
    if config.dynamic_registration:
        parts["registration_endpoint"] = config.endpoint("register")
    if config.device_flow:
        parts["device_authorization_endpoint"] = config.endpoint("device_authorization")
    if not all(each.is_workload for each in config.trusted_issuers.values()):
        parts["authorization_grant_profiles_supported"] = [ID_JAG_PROFILE]
    if config.openid_claims:
        about_the_user = [name for names in CLAIMS_BY_SCOPE.values() for name in names]
        parts |= {
            "userinfo_endpoint": config.endpoint("userinfo"),
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": [ID_TOKEN_ALGORITHM],
            "claims_supported": ["iss", "sub", "aud", "exp", "iat", "auth_time", *about_the_user],
            "prompt_values_supported": ["none", "login", "consent"],
            "request_uri_parameter_supported": False,  # Its default is true.
        }
    return parts


@endpoint("GET")
def protected_resource(request: HttpRequest, path: str = "") -> HttpResponse:
    resource = get_config().described_at(host_of(request), _rooted(path))
    if resource is None:
        return _not_found()
    document = {
        "resource": _name_of(resource.as_asked(host_of(request)), request, path),
        "authorization_servers": [get_config().issuers.of(resource)],
        "scopes_supported": resource.scopes,
        "bearer_methods_supported": ["header"],
    }
    return _published({**document, "resource_name": resource.name} if resource.name else document)


def _name_of(resource: Resource, request: HttpRequest, path: str) -> str:
    if not resource.is_at(_rooted(path)):  # The root's document stands in for it.
        return resource.url
    query = request.META.get("QUERY_STRING", "")
    return spelling.named_in_document(resource, path.endswith("/"), query)


@endpoint("GET")
def jwks(request: HttpRequest) -> HttpResponse:
    return _published(signing.jwks())


def _rooted(path: str) -> str:
    return f"/{path}".rstrip("/")


def _published(document: object) -> HttpResponse:
    cache_control = f"public, max-age={signing.JWKS_CACHE_SECONDS}"
    return JsonResponse(document, headers={"Cache-Control": cache_control})


def _not_found() -> HttpResponse:
    return JsonResponse({"error": "not_found"}, status=404)
