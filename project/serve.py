"""Serve the site with uvicorn: python -m project.serve --help"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import uvicorn

APP = "project.asgi:application"


def serve(
    host: str,
    port: int,
    workers: int = 1,
    cert: str | None = None,
    key: str | None = None,
    app: str = APP,
) -> None:
    os.environ.setdefault("DATABASE_POOL", "true")
    os.environ.setdefault("LOG_LEVEL", "INFO")
    uvicorn.run(
        app,
        host=host,
        port=port,
        workers=workers,
        ssl_certfile=cert,
        ssl_keyfile=key,
        lifespan="off" if app == APP else "auto",  # Django has none.
        proxy_headers=False,  # Django's settings alone say which proxies are believed.
        access_log=False,  # A provider's code would appear in it.
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Serve the site in production.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cert", help="A PEM certificate chain, for TLS without a proxy.")
    parser.add_argument("--key", help="Its private key.")
    options = parser.parse_args()
    if bool(options.cert) != bool(options.key):
        parser.error("--cert and --key go together")
    for path in filter(None, (options.cert, options.key)):
        if not Path(path).is_file():
            parser.error(f"there is no file {path}")
    # A misconfigured site should stop here, with the remedy, and not on its first request.
    manage = [sys.executable, str(Path(__file__).parent.parent / "manage.py")]
    if subprocess.call([*manage, "check"]):  # noqa: S603
        sys.exit(1)
    serve(**vars(options))


if __name__ == "__main__":
    main()
