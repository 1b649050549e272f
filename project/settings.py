"""Settings for the demo and for production alike. docs/demo.md lists the variables."""

from pathlib import Path

import environ

from mcp_oauth.strings import uris
from project import environment

BASE_DIR = Path(__file__).resolve().parent.parent
env = environ.Env()
environment.load_env_file(environment.env_file())
DATA_DIR = Path(env("DATA_DIR", default=BASE_DIR / ".demo"))
# `make demo` leaves its port there, so that commands such as mcp_doctor find it.
DEMO_PORT_FILE = DATA_DIR / "port"
_port = DEMO_PORT_FILE.read_text().strip() if DEMO_PORT_FILE.is_file() else "8000"

MCP_OAUTH = {
    "ISSUER": f"http://127.0.0.1:{_port}",
    "SCOPES": {"mcp": "See who you are signed in as", "write": "Save notes for you"},
    "HIDE_DOT_ADMIN": True,
    "CALL_LOG": True,
    **environment.mcp_oauth_settings(),
}
_issuer = uris.split(str(MCP_OAUTH["ISSUER"]))

DEBUG = env.bool("DEBUG", default=False)
SECRET_KEY = env("SECRET_KEY", default="") or environment.stored_secret(DATA_DIR / "secret_key")
SECRET_KEY_FALLBACKS = env.list("SECRET_KEY_FALLBACKS", default=[])
ALLOWED_HOSTS = env.list(
    "ALLOWED_HOSTS",
    default=[(_issuer and _issuer.hostname) or "", "localhost", "127.0.0.1", "[::1]"],
)

DATABASES = {
    "default": env.db_url_config(
        env("DATABASE_URL", default="")
        or f"sqlite:///{environment.private_file(DATA_DIR / 'db.sqlite3')}"
    )
}
_database = DATABASES["default"]
if _database["ENGINE"].endswith("sqlite3"):
    # Writers queue instead of failing, and readers never wait for them.
    _database["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "timeout": 20,
        "init_command": "PRAGMA journal_mode=WAL",
    }
elif _database["ENGINE"].endswith("postgresql") and env.bool("DATABASE_POOL", default=False):
    # Under ASGI each request has a thread of its own, and so would open a connection of its own.
    _database.setdefault("OPTIONS", {})["pool"] = {"min_size": 1, "max_size": 10, "timeout": 5}
    _database["CONN_HEALTH_CHECKS"] = True

if _issuer and _issuer.scheme == "https":
    SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = True
    # An hour, so that a mistake wears off. Browsers preload nothing under a year.
    SECURE_HSTS_SECONDS = env.int("SECURE_HSTS_SECONDS", default=3600)
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True
if env.bool("BEHIND_PROXY", default=False):
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    MCP_OAUTH.setdefault("TRUSTED_PROXIES", ["127.0.0.1", "::1"])

# None of django-oauth-toolkit's own endpoints is served here, but `check --deploy` asks for these.
OAUTH2_PROVIDER = {
    "ALLOWED_REDIRECT_URI_SCHEMES": ["https"],
    "COMPLIANT_BCP_RFC9700_ACCESS_TOKEN_TRANSPORT": True,
    "COMPLIANT_BCP_RFC9700_AUTHZ_RESPONSE_ISS": True,
    "COMPLIANT_BCP_RFC9700_IMPLICIT_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PASSWORD_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PKCE_METHOD": True,
    "COMPLIANT_BCP_RFC9700_TOKEN_STORAGE": True,
    "REFRESH_TOKEN_REUSE_PROTECTION": True,
}

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "oauth2_provider",
    "mcp_oauth",
    "project.notes",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "servestatic.middleware.ServeStaticMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "mcp_oauth.middleware.GuardMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [BASE_DIR / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
ROOT_URLCONF = "project.urls"
LOGIN_REDIRECT_URL = "/"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"

# Served from the installed apps, which saves a collectstatic step.
STATIC_URL = "static/"
SERVESTATIC_USE_FINDERS = True

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s %(message)s"}},
    "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["console"], "level": "ERROR"},
    "loggers": {
        "django": {"level": "ERROR"},
        "mcp_oauth": {"level": env("LOG_LEVEL", default="WARNING")},
    },
}
