"""Who may connect for which organisation. Django's groups stand in for your own model."""

from typing import Any

from django import forms
from django.contrib.auth.models import Group, User


class ChooseOrganisation(forms.Form):
    organisation = forms.ModelChoiceField(Group.objects.none(), empty_label=None)

    def __init__(self, *args: Any, user: User, params: dict[str, str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        own = user.groups.order_by("name")
        field: Any = self.fields["organisation"]
        field.queryset = own.filter(name=params["tenant"]) if params else own


def can_authorize(*, user: User, context: dict[str, Any], params: dict[str, str]) -> bool:
    """Asked again at each refresh, so someone who has left is refused then."""
    chosen = user.groups.filter(pk=context.get("organisation", 0))
    return any(not params or each.name == params["tenant"] for each in chosen)


def add_two() -> None:
    admin = User.objects.get(username="admin")
    admin.groups.add(*(Group.objects.get_or_create(name=name)[0] for name in ("acme", "globex")))
