"""The demo or an example, started as a user would start it."""

import re
import sys
from contextlib import contextmanager

from tests.support.http import App, Site, ok, query
from tests.support.servers import Process, clean_environment, free_port


class Demo(Site):
    def __init__(self, url, password, verify=False):
        super().__init__(url, verify=verify)
        self.admin, self.password = self.browser(), password

    def approve(self, url):
        return self.admin.approve(url, "admin", self.password)

    def connect(self, app: App | None = None, **params):
        app = app or self.app()
        return ok(app.exchange(query(self.approve(app.authorize_url(**params)))["code"]))


@contextmanager
def running_demo(folder, *module, python=sys.executable, port=None, **environment):
    port = port or free_port()
    command = [python, "-m", *(module or ["project.demo"]), "--port", port]
    env = clean_environment(DATA_DIR=str(folder), **environment)
    with Process(command, port, env) as process:
        demo = Demo(f"http://127.0.0.1:{port}", re.search(r"Password +(\S+)", process.output)[1])
        demo.process, demo.env = process, env | {"MCP_OAUTH_ISSUER": demo.url}
        yield demo
        assert "Traceback" not in process.output
