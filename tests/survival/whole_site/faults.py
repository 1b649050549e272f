"""Each fault has a case in test_cases.py that is expected to fail. The other tests look past it."""

from collections.abc import Callable
from dataclasses import dataclass

from tests.survival.whole_site.model import VOUCHED, Stage, Ticket


@dataclass(frozen=True)
class Fault:
    """After one of these steps, either answer will do for whatever it `hits`."""

    steps: tuple
    hits: Callable


def is_an_ended_assertion(subject):
    return subject.terms.way in VOUCHED and subject.stands is False


def waits_for_its_user(subject):
    stages = (Stage.UNAPPROVED, Stage.AT_PROVIDER)
    return isinstance(subject, Ticket) and subject.stage in stages


KNOWN_FAULTS = (
    Fault(("client_revokes",), is_an_ended_assertion),
    Fault(("change_encryption_key",), waits_for_its_user),
)
