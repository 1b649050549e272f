"""What a user may decide: from a request and an answer to a result. It knows no HTML or HTTP."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcp_oauth.conf import get_config
from mcp_oauth.consent import form
from mcp_oauth.consent.question import Question
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens import endings
from mcp_oauth.tokens.authorization import Authorization


@dataclass(frozen=True)
class Answer:
    allow: bool
    scopes: Sequence[str] | None = None  # None for those that the client asked for.
    form: Mapping[str, Any] = field(default_factory=dict)  # For CONSENT_FORM.


def ask(asked: Authorization, user: User | None) -> Question:
    """What to put to the user. With no user, a provider will name one afterwards."""
    judged = _judged_early(user)
    asked = permitted(asked, judged) if judged else asked
    return Question(asked, user, form.build(asked, user), can_ask_site=bool(judged))


def decide(asked: Authorization, user: User | None, answer: Answer) -> Authorization | Question:
    """What the user allowed, or the question again, with what was wrong."""
    if judged := _judged_early(user):
        asked = permitted(asked, judged)
    if not answer.allow:
        raise Refusal(Reason.USER_DENIED)
    given_at = endings.now()  # Before the form and the hook look at what the user may choose.
    questions, chosen = form.build(asked, user, answer.form), _chosen(asked, answer)
    answered = form.with_answers(asked, questions) if questions else asked
    if not (scopes.any_for(asked.resource, chosen) and answered):
        return Question(asked, user, questions, can_ask_site=bool(judged), ticked=chosen)
    own = [each for each in chosen if each in asked.resource.scopes]
    allowed = answered.permitting(scopes=scopes.with_identity(own, chosen), given_at=given_at)
    if user and questions:
        return permitted(allowed, user)
    is_changed = allowed.scopes != asked.scopes
    about = (asked.client, asked.resource, allowed.scopes)
    if user and is_changed and not scopes.site_permits(user, *about):
        raise Refusal(Reason.NOT_PERMITTED)
    return allowed


def permitted(asked: Authorization, user: User) -> Authorization:
    about = (asked.client, asked.resource, asked.scopes, asked.permit.context)
    return asked.permitting(scopes=scopes.permitted_part(user, *about))


def _judged_early(user: User | None) -> User | None:
    """The user, unless CAN_AUTHORIZE has to wait for the form's answers."""
    return None if get_config().consent_form and scopes.site_may_read_context() else user


def _chosen(asked: Authorization, answer: Answer) -> list[str]:
    if answer.scopes is None:
        return asked.scopes
    offered = dict.fromkeys([*asked.scopes, *scopes.allowed(asked.resource, asked.client)])
    return [name for name in offered if name in answer.scopes]
