"""A user's own connections."""

from uuid import UUID

from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.urls import replace_query_param

from mcp_oauth.api.base import UsersOwnView
from mcp_oauth.api.serializers import ConnectionPageSerializer
from mcp_oauth.connections import page_of
from mcp_oauth.models import Ending
from mcp_oauth.models.call import last_calls
from mcp_oauth.tokens.selection import Selection

PAGE_SIZE = 50


class ConnectionsView(UsersOwnView):
    def get(self, request: Request) -> Response:
        """The user's live connections and API keys, newest first."""
        try:
            page = page_of(Selection.own(self.user), request.query_params.get("after"), PAGE_SIZE)
        except ValueError as error:
            return Response({"after": [str(error)]}, 400)
        url = page.next and replace_query_param(request.build_absolute_uri(), "after", page.next)
        calls = last_calls(each.id for each in page)
        results = [{**vars(each), "last_call": calls.get(each.id)} for each in page]
        return Response(ConnectionPageSerializer({"results": results, "next": url}).data)


class ConnectionView(UsersOwnView):
    def delete(self, request: Request, id: UUID) -> Response:
        """End one of them."""
        if not Selection.own(self.user, id).revoke(Ending.USER):
            raise NotFound
        return Response(status=204)
