"""Scratch databases, and what is in them."""

import os
import uuid
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import psycopg
import pymysql


@contextmanager
def scratch_database(directory):
    """The URL of an empty database, on the server in DATABASE_URL."""
    url = urlsplit(os.environ["DATABASE_URL"])
    if url.scheme == "sqlite":
        yield f"sqlite:///{directory / 'db.sqlite3'}"
        return
    name = f"test_mcp_oauth_upgrade_{uuid.uuid4().hex[:12]}"
    if url.scheme == "mysql":
        login = {"user": url.username, "password": url.password or ""}
        server = pymysql.connect(host=url.hostname, port=url.port or 3306, **login)
        create, drop = f"CREATE DATABASE {name} CHARACTER SET utf8mb4", f"DROP DATABASE {name}"
    else:
        server = psycopg.connect(url.geturl(), autocommit=True)
        create, drop = f"CREATE DATABASE {name}", f"DROP DATABASE {name} WITH (FORCE)"
    with closing(server), server.cursor() as cursor:
        cursor.execute(create)
        try:
            yield url._replace(path=f"/{name}").geturl()
        finally:
            cursor.execute(drop)


def schema_of(connection):
    """The columns, indexes and constraints of each of our tables."""
    look = connection.introspection
    with connection.cursor() as cursor:
        return {
            table: (look.get_table_description(cursor, table), look.get_constraints(cursor, table))
            for table in look.table_names()
            if table.startswith("mcp_oauth_")
        }
