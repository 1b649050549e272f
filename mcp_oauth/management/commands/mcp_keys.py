from typing import Any

from django.core.management import CommandError

from mcp_oauth.conf.types import ALGORITHMS
from mcp_oauth.keys import rotation
from mcp_oauth.management.base import Record, SubcommandsCommand
from mcp_oauth.models import SigningKey
from mcp_oauth.storage import encryption


class Command(SubcommandsCommand):
    help = "List, rotate, revoke and re-encrypt the keys that sign access tokens."

    def add_actions(self, add: Any) -> None:
        add(self.do_list)
        rotate = add(self.do_rotate)
        rotate.add_argument("--now", action="store_true", help="Sign with it at once.")
        rotate.add_argument(
            "--algorithm",
            choices=ALGORITHMS,
            help="To publish ahead of a new SIGNING_ALGORITHM, or to rotate the ID tokens' key.",
        )
        add(self.do_revoke).add_argument("kid")
        add(self.do_reencrypt)

    def do_list(self, **options: Any) -> list[Record]:
        """Show every key, newest first."""
        if problem := rotation.trouble():
            self.stderr.write(problem)
        serials = rotation.signing_serials()
        return [_describe(key, serials) for key in SigningKey.objects.order_by("-serial")]

    def do_rotate(self, now: bool, algorithm: str | None, **options: Any) -> Record:
        """Publish a new key, which signs five minutes later."""
        key = rotation.rotate(at_once=now, algorithm=algorithm)
        return _describe(key, rotation.signing_serials())

    def do_revoke(self, kid: str, **options: Any) -> Record:
        """Unpublish a leaked key and end its access tokens."""
        key = SigningKey.objects.filter(kid=kid).first()
        if key is None:
            raise CommandError(f"There is no key {kid!r}. See `mcp_keys list`.")
        return {"revoked": kid, "access_tokens_ended": rotation.revoke(key)}

    def do_reencrypt(self, **options: Any) -> Record:
        """Move signing keys and upstream tokens to the first of ENCRYPTION_KEYS."""
        done, unreadable = rotation.reencrypt()
        if unreadable:
            raise CommandError(
                f"Re-encrypted {done}. Each of these {encryption.UNDECRYPTABLE} If that value is "
                f"lost, revoke them: {', '.join(unreadable)}"
            )
        return {"reencrypted": done}


def _describe(key: SigningKey, serials: dict[str, int | None]) -> Record:
    return {
        "kid": key.kid,
        "algorithm": key.algorithm,
        "state": rotation.state_of(key, serials[key.algorithm]),
        "signs_from": key.activates_at,
    }
