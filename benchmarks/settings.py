"""One project with all three servers, each on its default settings, and no middleware."""

import os

import environ

DATABASES = {"default": environ.Env.db_url_config(os.environ["DATABASE_URL"])}
DATABASES["default"] |= {"CONN_MAX_AGE": None, "TEST": {"NAME": os.environ["BENCH_DATABASE"]}}
if "BENCH_PREPARE" in os.environ:
    DATABASES["default"]["OPTIONS"] = {"server_side_binding": True, "prepare_threshold": 5}
if "BENCH_WORKER" in os.environ:
    DATABASES["default"]["NAME"] = os.environ["BENCH_DATABASE"]

SECRET_KEY = "for-benchmarks-only"
ALLOWED_HOSTS = ["127.0.0.1"]
ROOT_URLCONF = "benchmarks.urls"
STATIC_URL = "static/"
INSTALLED_APPS = [
    *(f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "messages")),
    *("oauth2_provider", "mcp_oauth", "django_mcpz.oauth"),
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {"context_processors": ["django.template.context_processors.request"]},
    }
]
MCP_OAUTH: dict[str, object] = {"ISSUER": "http://127.0.0.1"}
if "BENCH_CALL_LOG" in os.environ:
    MCP_OAUTH["CALL_LOG"] = True
if "BENCH_OPAQUE" in os.environ:
    MCP_OAUTH["ACCESS_TOKEN_FORMAT"] = "opaque"
if backend := os.environ.get("BENCH_BACKEND"):  # Under uvicorn.
    DATABASES["default"]["CONN_MAX_AGE"] = 0
    DATABASES["default"]["OPTIONS"] = {"pool": {"min_size": 10, "max_size": 10, "timeout": 30}}
    MCP_OAUTH["RESOURCES"] = [{"URL": "http://127.0.0.1/mcp", "BACKEND": backend}]
    ROOT_URLCONF = "benchmarks.asgi"
