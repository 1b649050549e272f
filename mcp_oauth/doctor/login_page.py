"""Whether a login page keeps the way back to the authorization request."""

from dataclasses import dataclass, field
from html.parser import HTMLParser
from urllib.parse import urljoin


@dataclass
class Form:
    action: str
    values: dict[str, str] = field(default_factory=dict)
    has_password: bool = False

    def carries(self, mark: str, page_url: str) -> bool:
        if any(mark in value for value in self.values.values()):
            return True
        # Django's login prefers the form's `next` to the URL's, even if it is empty.
        return "next" not in self.values and mark in urljoin(page_url, self.action)


def password_forms(html: str) -> list[Form]:
    parser = _Forms()
    parser.feed(html)
    return [each for each in parser.forms if each.has_password]


class _Forms(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.forms: list[Form] = []
        self.open: Form | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if tag == "form":
            self.open = Form(given.get("action", ""))
            self.forms.append(self.open)
        elif tag == "input" and self.open:
            self.open.values[given.get("name", "")] = given.get("value", "")
            self.open.has_password |= given.get("type", "").lower() == "password"

    def handle_endtag(self, tag: str) -> None:
        if tag == "form":
            self.open = None
