"""Naming a resource as a client spelled it, since strict clients discard any other document.

RFC 9728 §3.3 has them compare it with the URL that they called. Tokens keep the configured URL.
"""

import re

from mcp_oauth.resources.resource import Resource
from mcp_oauth.strings import uris

# Gemini CLI drops a final slash to guess the document's URL, and expects it in the document. So
# the URL that lacks a configured slash has its document at this query.
_NO_SLASH = "final-slash=no"
_LONGEST_QUERY = 500  # It goes into a header, and proxies allow those little room.
# A client would pass a token on to a browser. The rest misleads simple parsers of a challenge.
_NOT_REPEATED = re.compile(r"(access_token|scope|error|error_description)=|,")


def document_url(resource: Resource, has_slash: bool, query: str) -> str:
    """For a call to the resource's own path."""
    url, query = resource.metadata_url.rstrip("/"), _fit(resource, query)
    if resource.path and has_slash:
        url += "/"
    elif resource.path and resource.url.endswith("/"):
        query = query or _NO_SLASH
    return f"{url}?{query}" if query else url


def named_in_document(resource: Resource, has_slash: bool, query: str) -> str:
    """For the document at the resource's own path."""
    bare, query = resource.url.rstrip("/"), _fit(resource, query)
    if query == _NO_SLASH:
        return bare
    if query:
        return f"{bare}{'/' * (has_slash or not resource.path)}?{query}"
    return f"{bare}/" if has_slash and resource.path else resource.url


def _fit(resource: Resource, query: str) -> str:
    if not query or len(query) > _LONGEST_QUERY or _NOT_REPEATED.search(query):
        return ""
    return query if uris.split(f"{resource.origin}/?{query}") else ""
