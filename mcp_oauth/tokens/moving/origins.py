"""When a connection began in DOT, which decides whether a revocation here has ended it.

DOT does not store that. Its refresh tokens show it, until `cleartokens` deletes the replaced ones:
the first that is left then looks just like the first of a new sign-in.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from oauth2_provider.settings import oauth2_settings

from mcp_oauth.tokens.moving import dot


@dataclass(frozen=True)
class Origin:
    earliest: datetime  # It did not begin before this.
    is_known: bool = True


class Origins:
    def __init__(self, application: Any) -> None:
        self._unknown = Origin(application.created, is_known=False)
        # `cleartokens` deletes by the time of revocation, so it has spared all that came later.
        self._whole_since = dot.oldest_revocation()

    def of(self, batch: list[dot.Connection]) -> list[Origin]:
        firsts = dot.first_of_chains({each.chain for each in batch if each.chain})
        return [self._origin(each, firsts.get(each.chain)) for each in batch]

    def _origin(self, theirs: dot.Connection, first_of_chain: datetime | None) -> Origin:
        if theirs.user is None:  # Client credentials, which have no code and no refresh.
            return Origin(theirs.access.created)
        if first_of_chain is None and theirs.parent_checksum:
            return self._unknown
        first = first_of_chain or theirs.access.created
        if self._whole_since is None or first < self._whole_since:
            return self._unknown
        # The user's consent came first, by up to the life of a code.
        return Origin(first - timedelta(seconds=oauth2_settings.AUTHORIZATION_CODE_EXPIRE_SECONDS))
