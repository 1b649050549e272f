"""What the host names in MCP_OAUTH."""

from django import forms
from django.contrib.auth.models import User


class Choose(forms.Form):
    project = forms.CharField(required=False)
    regions = forms.MultipleChoiceField(choices=[("n", "North"), ("s", "South")], required=False)

    def __init__(self, *args, user, **kwargs):
        super().__init__(*args, **kwargs)


def admit(**kwargs):
    return True


def can_authorize(*, params, context):
    return params.get("team") != "closed" and context.get("project") != "closed"


def by_username(*, issuer, claims):
    return User.objects.filter(username=claims["sub"]).first()


def describe(*, user, scopes):
    return {"email": f"{user.username}@site.test", "email_verified": True}
