"""The one spelling of a resource's URL, or of a pattern."""

import re
from dataclasses import dataclass

from mcp_oauth.strings import uris

PLACEHOLDER = re.compile(r"\{([A-Za-z_][A-Za-z0-9_]*)\}")
ANY = "{}"  # No URI has braces, so this can only be a placeholder.
_FIRST_LABEL = re.compile(rf"\w+://{PLACEHOLDER.pattern}\.")


@dataclass(frozen=True)
class Address:
    """Equal for all ways to write one URL. A placeholder's name is spelling too."""

    origin: str
    segments: tuple[str, ...]

    @classmethod
    def of(cls, url: str) -> "Address | None":
        """None for what no resource's URL could be."""
        sample, placeholders = PLACEHOLDER.subn("x", url)
        spelled = uris.canonical(sample)
        if spelled is None or "?" in spelled:
            return None
        scheme, _, host, *segments = spelled.split("/")
        if not placeholders:
            return cls(f"{scheme}//{host}", tuple(segments))
        if _FIRST_LABEL.match(url):
            host = ANY + host.removeprefix("x")
        pairs = zip(url.split("/")[3:], segments, strict=False)  # Final slashes are gone.
        segments = [ANY if PLACEHOLDER.fullmatch(written) else each for written, each in pairs]
        are_in_place = host.count(ANY) + segments.count(ANY) == placeholders
        return cls(f"{scheme}//{host}", tuple(segments)) if are_in_place else None

    @property
    def scheme(self) -> str:
        return self.origin.partition("://")[0]

    @property
    def host(self) -> str:
        """With its port, unless that is the scheme's own."""
        return self.origin.partition("://")[2]

    @property
    def path(self) -> str:
        return "/".join(("", *self.segments))

    @property
    def is_pattern(self) -> bool:
        return ANY in self.origin or ANY in self.segments
