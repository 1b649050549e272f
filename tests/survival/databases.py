"""A database server that belongs to one test, and that it may therefore kill."""

import glob
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

from django.db import connection

from tests.support.servers import Process, free_port


@contextmanager
def own_database():
    """Yields Django's settings for it, and a function that makes a Process to run it."""
    is_postgres, port = connection.vendor == "postgresql", free_port()
    # Neither server will run as root.
    user = ("postgres" if is_postgres else "mysql") if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        create, run, ready, settings = (_postgres if is_postgres else _mariadb)(folder, port)
        subprocess.run(create, user=user, cwd=folder, check=True, capture_output=True)
        yield (
            {"HOST": "127.0.0.1", "PORT": port, "PASSWORD": "", **settings},
            lambda: Process(run, port, cwd=folder, user=user, ready=lambda log: ready in log),
        )


def _postgres(folder, port):
    initdb = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"))
    create = [initdb, "-D", f"{folder}/data", "-U", "owner", "-A", "trust", "-E", "UTF8", "-N"]
    run = [initdb.replace("initdb", "postgres"), "-D", f"{folder}/data", "-p", port, "-k", folder]
    return (
        create,
        [*run, "-h", "127.0.0.1"],
        "ready to accept",
        {"USER": "owner", "NAME": "postgres"},
    )


def _mariadb(folder, port):
    common = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=8M"]
    create = ["mariadb-install-db", *common, "--auth-root-authentication-method=normal"]
    run = [shutil.which("mariadbd") or "/usr/sbin/mariadbd", *common, f"--port={port}"]
    run += [f"--socket={folder}/socket", "--bind-address=127.0.0.1"]
    return create, run, "ready for connections", {"USER": "root", "NAME": "test"}
