"""Call one tool with FastMCP's client, keeping its tokens on disk: URL TOOL ARGUMENTS.

It then stays connected. For each line of input, its token expires and it calls again.
"""

import asyncio
import json
import sys
from pathlib import Path

from fastmcp import Client
from fastmcp.client.auth import OAuth
from key_value.aio.stores import filetree


async def main(url, tool, arguments):
    folder = Path.home() / "store"
    folder.mkdir(exist_ok=True)
    store = filetree.FileTreeStore(
        data_directory=folder,
        # Its keys are URLs, which make no file names.
        key_sanitization_strategy=filetree.FileTreeV1KeySanitizationStrategy(folder),
    )
    auth = OAuth(token_storage=store)
    async with Client(url, auth=auth) as client:
        while True:
            result = await client.call_tool(tool, json.loads(arguments))
            print(result.content, "\nDone", flush=True)
            if not await asyncio.to_thread(sys.stdin.readline):
                return
            auth.context.token_expiry_time = 1


asyncio.run(main(*sys.argv[1:]))
