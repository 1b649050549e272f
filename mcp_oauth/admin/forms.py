from copy import deepcopy
from typing import TYPE_CHECKING, Any

from django import forms
from django.core.exceptions import ObjectDoesNotExist
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import policy
from mcp_oauth.clients import operator
from mcp_oauth.conf import Resource, get_config
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.models import Client, Token
from mcp_oauth.models.base import primary_users
from mcp_oauth.permissions.scopes import site_checks_context
from mcp_oauth.storage.encryption import digest
from mcp_oauth.tokens.grants.api_key import create_api_key
from mcp_oauth.tokens.minting import Minted

if TYPE_CHECKING:
    ModelForm = forms.ModelForm[Client]
else:
    ModelForm = forms.ModelForm

_SIGNS_IN = {"authorization_code", DEVICE_CODE}
_SAID_OF_ITSELF = {"name", "redirect_uris", "auth_method", "grant_types", "jwks", "jwks_uri"}


def _resources() -> list[tuple[str, str]]:
    return [(each.url, each.url) for each in get_config().resources]


def _scopes() -> list[tuple[str, str]]:
    return [(name, name) for name in get_config().scopes]


def _grant_boxes(stored: Client | None) -> dict[str, object]:
    """The site's grants, and any other that the client has."""
    words = {
        "authorization_code": _("Signs users in (authorization_code, refresh_token)"),
        "client_credentials": _("Acts by itself (client_credentials)"),
        DEVICE_CODE: _("Signs users in from another device (device_code, refresh_token)"),
    }
    held = stored.grant_types if stored else []
    names = [*(name for name in words if name in get_config().grant_types), *held]
    boxes: dict[str, object] = {n: words.get(n, n) for n in names if n != "refresh_token"}
    if stored and _SIGNS_IN.isdisjoint(held):
        boxes["refresh_token"] = _("Keeps the connections that it has (refresh_token)")
    return boxes


def _version(client: Client) -> str:
    """Changes with whatever an operator can edit, and not with what the client's requests write."""
    names = [field.attname for field in Client._meta.fields if field.editable]
    if client.jwks_uri:
        names.remove("jwks")
    if not client.is_operator_made:
        names = [name for name in names if name not in _SAID_OF_ITSELF]
    return digest(repr([getattr(client, name) for name in names]))


def _checkboxes(choices: Any, help_text: Any = "") -> forms.MultipleChoiceField:
    return forms.MultipleChoiceField(
        choices=choices,
        required=False,
        widget=forms.CheckboxSelectMultiple({"class": "mcp-boxes"}),
        help_text=help_text,
    )


def _show_when_empty(widget: forms.Widget, words: str) -> None:
    if isinstance(widget, forms.Select):
        choices: Any = widget.choices
        widget.choices = [(v, words if v in ("", "unknown") else label) for v, label in choices]
    else:
        widget.attrs["placeholder"] = words


class _OptionalJSON(forms.JSONField):
    def prepare_value(self, value: Any) -> Any:
        return "" if value is None else super().prepare_value(value)  # Django would show "null".


class FindTokenForm(forms.Form):
    token = forms.CharField(
        widget=forms.PasswordInput(attrs={"autocomplete": "off", "size": 60}),
        help_text=_("An access token, refresh token or API key. It is not stored or logged."),
    )

    def clean_token(self) -> Token:
        pasted = self.cleaned_data["token"].split()[-1].strip("\"',")  # With "Bearer", or quoted.
        if token := Token.objects.filter(token_checksum=digest(pasted)).first():
            return token
        raise forms.ValidationError(_("Not found. It is not from here, or expired and was reaped."))


class ApiKeyForm(forms.Form):
    name = forms.CharField(max_length=100)
    user = forms.CharField(help_text=_("The user name of the person whom the key acts for."))
    resource = forms.ChoiceField(choices=_resources)
    scopes = _checkboxes(_scopes, _("None ticked means the default scopes."))
    context = _OptionalJSON(
        required=False,
        widget=forms.TextInput(attrs={"size": 60}),
        help_text=_("A JSON object, for what the consent form would have asked."),
    )
    expires = forms.DateTimeField(
        required=False,
        widget=forms.DateTimeInput(attrs={"type": "datetime-local"}),
        help_text=_("Leave empty for a key that lasts until it is revoked."),
    )

    def __init__(self, data: Any, creator: Any) -> None:
        super().__init__(data, initial={"user": creator.get_username()})
        self.creator = creator
        if patterns := get_config().patterns:
            self.fields["resource"] = forms.CharField(
                widget=forms.TextInput(attrs={"size": 60}),
                help_text=_("A whole URL, in the form of %s") % patterns[0].url,
            )

    def clean_resource(self) -> Resource:
        if resource := get_config().resource(self.cleaned_data["resource"]):
            return resource
        raise forms.ValidationError(_("That is not the URL of a resource."))

    def clean_context(self) -> Any:
        context = self.cleaned_data["context"]
        if context and not (self.creator.is_superuser or site_checks_context()):
            raise forms.ValidationError(_("CAN_AUTHORIZE does not check it, so ask a superuser."))
        return context

    def clean_user(self) -> Any:
        try:
            user = primary_users().get_by_natural_key(self.cleaned_data["user"])
        except ObjectDoesNotExist:
            raise forms.ValidationError(_("There is no such user.")) from None
        if user != self.creator and not self.creator.is_superuser:
            raise forms.ValidationError(_("Only a superuser can make a key for someone else."))
        return user

    def clean_expires(self) -> Any:
        expires = self.cleaned_data["expires"]
        if expires and expires.year > timezone.now().year + 100:
            raise forms.ValidationError(_("For a key that lasts so long, leave this empty."))
        return expires

    def create(self, remark: str) -> Minted | None:
        try:
            return create_api_key(**self.cleaned_data, remark=remark)
        except forms.ValidationError as error:
            self.add_error(None, error)
            return None


class ClientForm(ModelForm):
    """Saving it changes what was edited on the page, and nothing else."""

    version = forms.CharField(required=False, widget=forms.HiddenInput)
    grant_types = _checkboxes(())
    allowed_resources = _checkboxes(_resources, _("None ticked allows tokens for any resource."))
    allowed_scopes = _checkboxes(_scopes, _("None ticked allows any scope."))

    class Meta:
        help_texts = {
            "user": _(
                "Whom its client_credentials tokens act for: you, unless you are a superuser."
            )
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.stored = deepcopy(self.instance) if self.instance.pk else None
        if self.stored:
            self.initial["version"] = _version(self.stored)
        if grants := self.fields.get("grant_types"):
            assert isinstance(grants, forms.ChoiceField)  # noqa: S101
            grants.choices = boxes = _grant_boxes(self.stored)
            self.initial["grant_types"] = [
                name for name in self.initial.get("grant_types", ()) if name in boxes
            ]
        # A limit with no box of its own would be lifted by the next save.
        for name in {"allowed_resources", "allowed_scopes"} & set(self.fields):
            field: Any = self.fields[name]
            field.choices = dict(field.choices) | {v: v for v in getattr(self.instance, name)}
        for name, words in policy.inherited(self.instance).items():
            if name in self.fields:
                _show_when_empty(self.fields[name].widget, words)

    def clean_grant_types(self) -> list[str]:
        """The refresh grant comes with a way to sign users in, and goes with the last of them."""
        chosen: list[str] = self.cleaned_data["grant_types"]
        held = set(self.stored.grant_types if self.stored else ())
        signs_in = _SIGNS_IN.intersection(chosen)
        if signs_in - held or (signs_in and "refresh_token" in held):
            return list(dict.fromkeys([*chosen, "refresh_token"]))
        return chosen

    def clean_jwks(self) -> Any:
        return self.cleaned_data["jwks"] or {}

    def clean(self) -> None:
        super().clean()
        if self.stored is None:
            return
        if self.cleaned_data.pop("version", "") not in ("", self.initial["version"]):
            raise forms.ValidationError(
                _("The client has changed since you opened this page. Open it again.")
            )
        # Forms strip text and reorder boxes, which is no edit.
        for name, value in self.cleaned_data.items():
            own = getattr(self.stored, name)
            is_respaced = (
                isinstance(value, str) and isinstance(own, str) and value.split() == own.split()
            )
            if is_respaced or name not in self.changed_data:
                self.cleaned_data[name] = own

    def _post_clean(self) -> None:
        super()._post_clean()  # type: ignore[misc]  # This puts the form's values on the instance.
        if not self.errors:
            try:
                operator.validate(self.instance, self.stored)
            except forms.ValidationError as error:
                self.add_error(None, error)
