"""The demo's CAN_CALL."""

REFUSAL = "Ask an administrator for access."


def can_call(*, access):
    return access.user.has_perm("notes.view_note") or REFUSAL
