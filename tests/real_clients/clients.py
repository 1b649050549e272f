"""How each client is set up, signed in and asked to call a tool."""

import json
import os
import platform
import re
import time
from pathlib import Path

from tests.real_clients.model import ARGUMENTS, prompt
from tests.real_clients.sandbox import Sandbox
from tests.real_clients.user import User
from tests.real_clients.windows import ScriptWindow, TerminalWindow
from tests.support.servers import ROOT

FOLDER = Path(__file__).parent
MODULES = FOLDER / "node/node_modules"
# Install scripts are not run, so nothing has linked the native programs into .bin.
PLATFORM = "linux-" + {"x86_64": "x64", "aarch64": "arm64"}.get(platform.machine(), "unknown")
_EXPIRY = re.compile(r'("expires_?at": ?)[\d.]+', re.IGNORECASE)


def names_the_user(output):
    return bool(re.search(r"username\W+admin", output))


class Client:
    store = None  # Where it notes its token's expiry. None if it refreshes only after a 401.
    signs_in_unasked = False

    def __init__(self, folder, site, model):
        self.site, self.model, self.sandbox = site, model, Sandbox(folder)
        self.user = User(site, self.sandbox)

    def set_up(self):
        pass

    def sign_in(self):
        self.call("whoami")

    def start_call(self, tool):
        raise NotImplementedError

    def start_connecting(self):
        """The quickest command that reaches the server, and so refreshes if it must."""
        return self.start_call("whoami")

    def call(self, tool):
        return self.user.finish(self.start_call(tool))

    def start(self, *arguments, **options):
        return self.sandbox.start(self.program, *arguments, **options)

    def run(self, *arguments, **options):
        return self.user.finish(self.start(*arguments, **options))

    def come_back_later(self):
        self.site.outwait_grace()

    def tidy(self):
        self.sandbox.stop_all()

    def let_token_expire(self):
        """What an hour would do, on both sides."""
        self.site.expire_access_tokens()
        if self.store:
            paths = list(self.sandbox.home.glob(self.store))
            assert paths
            for path in paths:
                text, found = _EXPIRY.subn(r"\g<1>1000", path.read_text())
                assert found
                path.write_text(text)


class Codex(Client):
    program = MODULES / ".bin/codex"
    store = ".codex/.credentials.json"

    def set_up(self):
        self.sandbox.env["STAND_IN_KEY"] = "dummy"
        settings = f"""
            model = "stand-in"
            model_provider = "stand-in"
            check_for_update_on_startup = false
            [analytics]
            enabled = false
            [model_providers.stand-in]
            name = "stand-in"
            base_url = "{self.model.url}"
            env_key = "STAND_IN_KEY"
            wire_api = "responses"
        """
        self.sandbox.write(".codex/config.toml", settings)
        self.run("mcp", "add", "demo", "--url", self.site.mcp_url)  # This signs in as well.

    def sign_in(self):
        self.run("mcp", "login", "demo")

    def start_call(self, tool):
        # Codex waits only for a server that is required, and asks before a tool that writes.
        server = ["required=true", 'default_tools_approval_mode="approve"']
        options = [f"--config=mcp_servers.demo.{option}" for option in server]
        return self.start("exec", "--skip-git-repo-check", *options, prompt(tool))


class ClaudeCode(Client):
    program = MODULES / f"@anthropic-ai/claude-code-{PLATFORM}/claude"
    store = ".claude/.credentials.json"

    def set_up(self):
        self.sandbox.env |= {
            "ANTHROPIC_API_KEY": "dummy",
            "ANTHROPIC_BASE_URL": self.model.url,
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
            "CLAUDE_CODE_TMPDIR": self.sandbox.env["TMPDIR"],
            "ENABLE_TOOL_SEARCH": "false",
            "MCP_CONNECT_TIMEOUT_MS": "60000",
        }
        self.run("mcp", "add", "--transport", "http", "demo", self.site.mcp_url)
        # Otherwise `claude -p` goes ahead without a server that is still connecting.
        path = self.sandbox.home / ".claude.json"
        settings = json.loads(path.read_text())
        [project] = settings["projects"].values()
        project["mcpServers"]["demo"]["alwaysLoad"] = True
        path.write_text(json.dumps(settings))

    def sign_in(self):
        self.run("mcp", "login", "demo", terminal=True)

    def start_call(self, tool):
        return self.start("-p", prompt(tool), "--allowedTools", "mcp__demo")

    def start_connecting(self):
        return self.start("mcp", "list")

    def come_back_later(self):
        super().come_back_later()
        for lock in self.sandbox.home.glob(".claude/mcp-refresh-*"):
            os.utime(lock, (0, 0))  # A lock that a dead process left goes stale with age.


class GeminiCLI(Client):
    program = MODULES / ".bin/gemini"
    store = ".gemini/mcp-oauth-tokens.json"

    def set_up(self):
        self.sandbox.env |= {
            "DISPLAY": ":0",  # Without one it opens no browser.
            "GEMINI_API_KEY": "dummy",
            "GEMINI_CLI_NO_RELAUNCH": "1",
            "GEMINI_CLI_TRUST_WORKSPACE": "true",
            "GEMINI_MODEL": "gemini-2.5-flash",
            "GOOGLE_GEMINI_BASE_URL": self.model.url,
            "NODE_COMPILE_CACHE": self.sandbox.env["TMPDIR"],
        }
        settings = {
            "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
            "privacy": {"usageStatisticsEnabled": False},
            "security": {"auth": {"selectedType": "gemini-api-key"}},
            "tools": {"useRipgrep": False},
        }
        self.sandbox.write(".gemini/settings.json", json.dumps(settings))
        self.run("mcp", "add", "--transport", "http", "--trust", "demo", self.site.mcp_url)

    def sign_in(self):
        screen = self.start("--prompt-interactive", "/mcp auth demo", terminal=True)
        self.user.wait_for(lambda: "Do you want to continue?" in screen.output)
        opened = self.sandbox.opened_urls

        def confirm():  # The question may be drawn before it takes keys.
            screen.type("\r")
            time.sleep(0.5)
            return self.sandbox.opened_urls != opened

        self.user.wait_for(confirm)
        self.user.wait_for(lambda: "reloaded tools" in screen.output)
        screen.kill()

    def start_call(self, tool):
        return self.start("-p", prompt(tool))


class OpenCode(Client):
    program = MODULES / f"opencode-{PLATFORM}/bin/opencode"

    def set_up(self):
        self.sandbox.env |= {
            "OPENCODE_DISABLE_DEFAULT_PLUGINS": "1",
            "OPENCODE_DISABLE_MODELS_FETCH": "1",
            "OPENCODE_DISABLE_PROJECT_CONFIG": "1",
            "OPENCODE_PURE": "1",
            "npm_config_fetch_retries": "0",  # It tries to install a package on each start.
            "npm_config_offline": "true",
        }
        provider = {
            "npm": "@ai-sdk/openai-compatible",
            "options": {"baseURL": self.model.url, "apiKey": "dummy"},
            "models": {"model": {}},
        }
        settings = {"model": "stand-in/model", "provider": {"stand-in": provider}}
        settings |= {"autoupdate": False, "snapshot": False}
        self.sandbox.write(".config/opencode/opencode.json", json.dumps(settings))
        self.run("mcp", "add", "demo", "--url", self.site.mcp_url)

    def sign_in(self):
        screen = self.start("mcp", "auth", "demo", terminal=True)
        self.user.wait_for(lambda: screen.has_ended or "Re-authenticate?" in screen.output)
        if not screen.has_ended:
            screen.type("\r")
        self.user.finish(screen)

    def start_call(self, tool):
        return self.start("run", "--title", "Test", prompt(tool))

    def start_connecting(self):
        return self.start("mcp", "list")


class CopilotCLI(Client):
    """Run in a terminal, where it uses its metadata document."""

    program = MODULES / f"@github/copilot-{PLATFORM}/copilot"
    store = ".copilot/mcp-oauth-config/*.tokens.json"

    def set_up(self):
        self.sandbox.env |= {
            "COPILOT_AUTO_UPDATE": "false",
            "COPILOT_MODEL": "stand-in",
            "COPILOT_OFFLINE": "true",
            "COPILOT_PROVIDER_API_KEY": "dummy",
            "COPILOT_PROVIDER_BASE_URL": self.model.url,
            "COPILOT_PROVIDER_TYPE": "anthropic",
            "DISPLAY": ":0",
        }
        trusted = {"trustedFolders": [str(self.sandbox.home / "work")]}
        self.sandbox.write(".copilot/config.json", json.dumps(trusted))
        self.sandbox.write(".copilot/settings.json", json.dumps({"storeTokenPlaintext": True}))
        self.run("mcp", "add", "--transport", "http", "demo", self.site.mcp_url)

    def open_window(self):
        def listings():
            return self.site.relay.statuses('"tools/list"').count(200)

        before = listings()
        program = self.start("--allow-all-tools", "--disable-builtin-mcps", terminal=True)
        self.user.wait_for(lambda: listings() > before)
        return TerminalWindow(self.user, program, self.model)

    def call(self, tool):
        window = self.open_window()
        said = window.call(tool)
        window.program.kill()
        return said


class Inspector(Client):
    program = MODULES / ".bin/mcp-inspector"
    signs_in_unasked = True

    def set_up(self):
        self.sandbox.env |= {"MCP_AUTO_OPEN_ENABLED": "true", "MCP_INSPECTOR_SECRET_STORE": "file"}

    def start_call(self, tool):
        call = ["--method", "tools/call", "--tool-name", tool]
        for name, value in ARGUMENTS[tool].items():
            call += ["--tool-arg", f"{name}={value}"]
        return self.start("--cli", self.site.mcp_url, "--transport", "http", *call)


class FastMCP(Client):
    program = ROOT / ".venv-client-fastmcp/bin/python"
    store = "store/*expiry*/*.json"
    signs_in_unasked = True

    def start_call(self, tool, **options):
        script = FOLDER / "programs/with_fastmcp.py"
        return self.start(script, self.site.mcp_url, tool, json.dumps(ARGUMENTS[tool]), **options)

    def open_window(self):
        return ScriptWindow(self.user, self.start_call("whoami", piped=True))


class PythonSDK(Client):
    """One process that stays, since a new one would not refresh the token that it loads."""

    program = ROOT / ".venv-client-sdk/bin/python"
    signs_in_unasked = True
    process = None

    def tell(self, order):
        """Give an order. Returns a function that gives its outcome once there is one."""
        if self.process is None or self.process.has_ended:
            script = FOLDER / "programs/with_sdk.py"
            self.process = self.start(script, self.site.mcp_url, terminal=True)
        process, before = self.process, len(self.process.output)
        process.type(json.dumps(order) + "\n")
        return lambda: "\nDone" in process.output[before:] and process.output[before:]

    def call(self, tool):
        return self.user.wait_for(self.tell([tool, ARGUMENTS[tool]]))

    def tidy(self):
        """Its process is kept for the next test."""

    def let_token_expire(self):
        super().let_token_expire()
        self.user.wait_for(self.tell("expire"))
