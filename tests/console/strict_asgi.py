"""The site, failing any response that Django would have to read into memory first."""

import warnings

from project.asgi import application

__all__ = ["application"]

warnings.filterwarnings("error", "StreamingHttpResponse must consume")
