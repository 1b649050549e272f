import os
import sys

from project import demo

DJANGO_VIEWS = (
    "with_drf",
    "with_mcpz",
    "with_stateless_mcp",
    "with_django_mcp_server",
    "with_customers",
    "with_front_end",
)
ASGI_APPS = ("with_sdk", "with_sdk_verifier", "with_fastmcp", "with_fastmcp_verifier")
SEEDS = {
    "with_customers": "examples.organisations.add_two",
    "with_front_end": "examples.with_front_end.add_guest",
}

name = sys.argv.pop(1) if len(sys.argv) > 1 else ""
if name not in DJANGO_VIEWS + ASGI_APPS:
    sys.exit(f"Name an example: {', '.join(DJANGO_VIEWS + ASGI_APPS)}")
os.environ["DJANGO_SETTINGS_MODULE"] = "examples.settings"
os.environ["EXAMPLE"] = name
if name in DJANGO_VIEWS:
    os.environ["EXAMPLE_URLCONF"] = f"examples.{name}"
    demo.main(seed=SEEDS.get(name, ""))
else:
    demo.main(f"examples.{name}:application")
