import argparse
import os
import platform
import time

import django
from django.db import connection

PARTS = ("compare", "http", "asgi", "streams", "reap", "family", "list", "calls", "scale")

parser = argparse.ArgumentParser(description="Benchmarks, in a database of their own.")
parser.add_argument("--only", action="append", choices=PARTS)
parser.add_argument("--prepare", action="store_true", help="Let psycopg prepare statements.")
options = parser.parse_args()
if options.prepare:
    os.environ["BENCH_PREPARE"] = "1"
os.environ.setdefault("DATABASE_URL", "postgres:///postgres")
os.environ["BENCH_DATABASE"] = f"mcp_oauth_bench_{os.getpid()}"
os.environ["DJANGO_SETTINGS_MODULE"] = "benchmarks.settings"
django.setup()
if connection.vendor != "postgresql":
    parser.error("DATABASE_URL must name a PostgreSQL server")

from benchmarks import calls, in_process, listing, over_http, seeding, under_asgi  # noqa: E402

parts = {
    "compare": in_process.compare,
    "reap": in_process.compare_reaping,
    "http": over_http.compare,
    "asgi": under_asgi.calls,
    "streams": under_asgi.streams,
    "scale": in_process.at_scale,
    "family": in_process.long_family,
    "list": listing.one_organisation,
    "calls": calls.pages,
}
original = connection.settings_dict["NAME"]
connection.creation.create_test_db(verbosity=0, serialize=False)
try:
    versions = f"Python {platform.python_version()}, Django {django.get_version()}"
    print(f"{os.cpu_count()} cores, {versions}, PostgreSQL {connection.get_database_version()}")
    for name in options.only or PARTS:
        start = time.monotonic()
        seeding.settle()
        parts[name]()
        print(f"({name} took {time.monotonic() - start:.0f} s)", flush=True)
finally:
    connection.creation.destroy_test_db(original, verbosity=0)
