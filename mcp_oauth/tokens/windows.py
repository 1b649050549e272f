"""The same-address policy: telling a stale window on the user's device from a thief."""

from mcp_oauth.models import Client, TokenFamily
from mcp_oauth.storage.encryption import derived_secrets
from mcp_oauth.strings import uris


def marks_of(family: TokenFamily, generation: int, address: str) -> list[str]:
    """For `rotated_from`, under each server key. There are none where the rule does not apply.

    With the generation in it, a mark lapses when a worker that keeps none rotates.
    """
    if not (address and family.client and family.client.allows_for_windows):
        return []
    is_local = _is_on_device(family, family.client)
    return derived_secrets(f"address:{family.salt}:{generation}:{address}") if is_local else []


def is_from_last_rotation(family: TokenFamily, address: str) -> bool:
    return family.rotated_from in marks_of(family, family.rotations, address)


def forget_unless_from(family: TokenFamily, generation: int, address: str) -> None:
    """Once two addresses have been given a generation, either could be a thief's."""
    # Under any policy, since a worker with another may have left a mark after `family` was read.
    marked = TokenFamily.objects.filter(pk=family.pk, rotated_from__isnull=False)
    marked.exclude(rotated_from__in=marks_of(family, generation, address)).update(rotated_from=None)


def is_registered_anew(client: Client, owner: Client) -> bool:
    """mcporter does so for each port, and keeps its tokens. Neither id proves anything."""
    are_public = not (client.is_confidential or owner.is_confidential)
    is_twin = are_public and bool(owner.redirect_uris) and client.looks == owner.looks
    return is_twin and owner.allows_for_windows and not owner.disabled


def _is_on_device(family: TokenFamily, client: Client) -> bool:
    """A hosted client's users share its addresses, and a device code may go to any machine."""
    used = family.permit.redirect_uri
    redirects = [used] if used else client.redirect_uris.split()
    is_by_redirect = family.grant == family.Grant.AUTHORIZATION_CODE and bool(redirects)
    return is_by_redirect and all(map(uris.is_on_device, redirects))
