"""The official Python SDK as the client."""

import asyncio
import json

from mcp import Client
from mcp.client.oauth import BrowserAuth


class SdkClient:
    """Given only the MCP URL. `approve` takes an authorization URL to its final redirect."""

    def __init__(self, url, browser, approve=None):
        self.url, self.browser, self.approve = url, browser, approve or browser.approve
        self.consents = 0
        self.declines = False
        self.auth = BrowserAuth("SDK client", open_url=self._open)

    async def _open(self, url):
        if self.declines:
            raise PermissionError("the user was asked to sign in again")
        self.consents += 1
        self._visit = asyncio.create_task(
            asyncio.to_thread(lambda: self.browser.get(self.approve(url)))
        )

    async def call(self, tool, **arguments):
        async with asyncio.timeout(60), Client(self.url, auth=self.auth) as client:
            result = await client.call_tool(tool, arguments)
        assert not result.is_error, result
        return result.structured_content or json.loads(result.content[0].text)
