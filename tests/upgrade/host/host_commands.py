"""Calls a function of host_code.py for each line of input, which saves starting Django for each."""

import json
import sys
import traceback
from importlib import import_module

import django

django.setup()
host_code = import_module("host_code")
answers, sys.stdout = sys.stdout, sys.stderr
for line in sys.stdin:
    name, args, kwargs = json.loads(line)
    result = failure = None
    try:
        result = getattr(host_code, name)(*args, **kwargs)
    except Exception:
        failure = traceback.format_exc()
    print(json.dumps([result, failure]), file=answers, flush=True)
