"""For django-mcp-server, whose view takes an authentication class and no permission class."""

from mcp_oauth.contrib.drf import BearerAuthentication


class ReadScope(BearerAuthentication):
    scopes = ["read"]
