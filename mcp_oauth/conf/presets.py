"""What each PRESET fills in, and how its provider departs from plain OAuth."""

from collections.abc import Mapping
from dataclasses import dataclass, field

BASIC, POST, PUBLIC = "client_secret_basic", "client_secret_post", "none"


@dataclass(frozen=True)
class Account:
    """Where a provider without OpenID Connect says who its user is."""

    in_token_answer: bool = False
    method: str = "GET"
    body: Mapping[str, str] | None = None
    path: tuple[str, ...] = ()  # The keys that lead to the user's object.
    id_key: str = ""  # By default `sub`, or else `id`.


@dataclass(frozen=True)
class Preset:
    issuer: str = ""
    urls: Mapping[str, str] = field(default_factory=dict)
    scopes: tuple[str, ...] = ()
    # Asked for only where the user is identified, and never on a refresh.
    identity_scopes: tuple[str, ...] = ()
    authorize_params: Mapping[str, str] = field(default_factory=dict)
    auth_method: str = ""
    pkce: bool = True
    assumed_token_seconds: float | None = None

    # No setting changes these.
    account: Account = Account()
    scope_param: str = "scope"
    scope_separator: str = " "
    repeats_scopes: bool = False
    quotes_basic: bool = True
    takes_json: bool = False
    token_headers: Mapping[str, str] = field(default_factory=dict)
    # An error and its description, where the error alone does not say that the grant is over.
    final_answer: tuple[str, str] | None = None


PRESETS = {
    "atlassian": Preset(
        urls={
            "AUTHORIZE_URL": "https://auth.atlassian.com/authorize",
            "TOKEN_URL": "https://auth.atlassian.com/oauth/token",
            "USERINFO_URL": "https://api.atlassian.com/me",
        },
        scopes=("offline_access",),
        identity_scopes=("read:me",),
        authorize_params={"audience": "api.atlassian.com", "prompt": "consent"},
        auth_method=POST,
        account=Account(id_key="account_id"),
        final_answer=("unauthorized_client", "refresh_token is invalid"),
    ),
    "dropbox": Preset(
        urls={
            "AUTHORIZE_URL": "https://www.dropbox.com/oauth2/authorize",
            "TOKEN_URL": "https://api.dropboxapi.com/oauth2/token",
            "USERINFO_URL": "https://api.dropboxapi.com/2/users/get_current_account",
        },
        identity_scopes=("account_info.read",),
        authorize_params={"token_access_type": "offline"},
        account=Account(method="POST", id_key="account_id"),
    ),
    "entra": Preset(
        issuer="https://login.microsoftonline.com/organizations/v2.0",
        scopes=("offline_access",),
        identity_scopes=("profile",),  # For `tid`, by which the issuer is checked.
        auth_method=POST,
        repeats_scopes=True,
    ),
    "github": Preset(
        urls={
            "AUTHORIZE_URL": "https://github.com/login/oauth/authorize",
            "TOKEN_URL": "https://github.com/login/oauth/access_token",
            "USERINFO_URL": "https://api.github.com/user",
        },
        auth_method=POST,
    ),
    "google": Preset(
        issuer="https://accounts.google.com",
        identity_scopes=("email", "profile"),  # Google documents no use of `openid` alone.
        authorize_params={"access_type": "offline", "prompt": "consent"},
        auth_method=POST,
    ),
    "linear": Preset(
        urls={
            "AUTHORIZE_URL": "https://linear.app/oauth/authorize",
            "TOKEN_URL": "https://api.linear.app/oauth/token",
            "USERINFO_URL": "https://api.linear.app/graphql",
        },
        scopes=("read",),
        auth_method=POST,
        account=Account(
            method="POST",
            body={"query": "{ viewer { id name email organization { id urlKey } } }"},
            path=("data", "viewer"),
        ),
        scope_separator=",",
    ),
    "notion": Preset(
        urls={
            "AUTHORIZE_URL": "https://api.notion.com/v1/oauth/authorize",
            "TOKEN_URL": "https://api.notion.com/v1/oauth/token",
        },
        authorize_params={"owner": "user"},
        pkce=False,
        account=Account(in_token_answer=True, path=("owner", "user")),
        takes_json=True,
        token_headers={"Notion-Version": "2025-09-03"},
    ),
    "salesforce": Preset(
        urls={
            "AUTHORIZE_URL": "https://login.salesforce.com/services/oauth2/authorize",
            "TOKEN_URL": "https://login.salesforce.com/services/oauth2/token",
            "USERINFO_URL": "https://login.salesforce.com/services/oauth2/userinfo",
        },
        scopes=("refresh_token",),
        identity_scopes=("id",),
        auth_method=POST,
        assumed_token_seconds=900,  # Each organization sets its own time-out, so assume little.
    ),
    "slack": Preset(
        urls={
            "AUTHORIZE_URL": "https://slack.com/oauth/v2/authorize",
            "TOKEN_URL": "https://slack.com/api/oauth.v2.access",
        },
        pkce=False,  # Slack takes it only from an app that was, for good, made public.
        scope_param="user_scope",  # There, "scope" is for the app's bot.
        scope_separator=",",
    ),
    "snowflake": Preset(  # Each account has URLs of its own.
        scopes=("refresh_token",),
        account=Account(in_token_answer=True, id_key="username"),
        quotes_basic=False,
    ),
}
