PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
# The tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE
# They start many processes, or play long histories.
SLOW := tests/survival tests/streams tests/upstream/test_workers.py tests/upgrade/test_migrations.py \
  tests/guard/test_connections.py tests/adoption/test_import_dot_again.py \
  $(addprefix tests/ecosystem/test_,hosts.py later_dot.py examples.py your_api.py)

.PHONY: demo test test-slow test-upgrade test-tooling test-clients install-clients test-hosts install-hosts \
  lint lock messages bench survival mutants

demo: .venv/demo.stamp
	@$(BIN)/python -m project.demo --port $(PORT)

# On SQLite, unless DATABASE_URL is set.
test: .venv/dev.stamp
	$(BIN)/pytest -n 2 $(addprefix --ignore=,$(SLOW)) $(ARGS)

test-slow: .venv/dev.stamp
	$(BIN)/pytest -n 2 $(SLOW) $(ARGS)

# Needs the git history. On SQLite, unless DATABASE_URL is set.
test-upgrade: .venv/dev.stamp
	$(BIN)/pytest -m upgrade tests/upgrade $(ARGS)

# Needs npm, Chromium, nginx, gettext, curl and pgrep.
test-tooling: .venv/dev.stamp tests/node/node_modules/.stamp
	$(BIN)/pytest -n 2 -m tooling $(ARGS)

# Needs Linux, npm, Chromium and iproute2. The clients call home, so they get loopback alone.
test-clients: install-clients
	tests/real_clients/isolated $(BIN)/pytest -n 2 --dist loadscope --no-loadscope-reorder \
	  -m real_clients tests/real_clients $(ARGS)

# tests/node brings the Node.js that they run on.
install-clients: .venv/dev.stamp .venv-client-fastmcp/.stamp .venv-client-sdk/.stamp \
  tests/node/node_modules/.stamp tests/real_clients/node/node_modules/.stamp

# Needs Chromium and a package index. The django-tenants tests need PostgreSQL in DATABASE_URL.
# A file stays on one worker, since pretix's tests reinstall the package in their one environment.
test-hosts: install-hosts
	$(BIN)/pytest -n 2 --dist loadfile -m hosts $(ARGS)

install-hosts: .venv/dev.stamp .venv-pretix/.stamp

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python manage.py makemigrations --check --dry-run

# Needs PostgreSQL and wrk. See docs/performance.md.
bench: .venv/dev.stamp
	$(BIN)/python -m benchmarks $(ARGS)

# The long forms of the race, fault, model and fuzz tests, on the database in DATABASE_URL.
survival: .venv/dev.stamp
	SURVIVAL=long $(BIN)/pytest -n 2 -m '' tests/survival $(ARGS)
	SURVIVAL=long $(BIN)/pytest -n 2 -m hosts tests/ecosystem/test_hosts.py $(ARGS)

# Breaks each security check in a copy of the source, and expects a test to notice.
mutants: .venv/dev.stamp
	$(BIN)/python -m tests.mutants

# The translation template. Needs gettext.
messages: .venv/dev.stamp
	mkdir -p mcp_oauth/locale
	cd mcp_oauth && ../$(BIN)/python -m django makemessages --all --keep-pot --add-location file

lock: .venv/dev.stamp
	for name in dev demo django-mcp-server client-fastmcp client-sdk oldest pretix; do \
	  $(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
	    requirements/$$name.in -o requirements/$$name.txt || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.stamp: requirements/%.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -r $<
	@touch $@

.venv-%/.stamp: requirements/%.txt | .venv/dev.stamp
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip install -q --compile-bytecode --python $(@D) -r $<
	@touch $@

tests/%/node_modules/.stamp: tests/%/package-lock.json
	cd tests/$* && npm ci --no-audit --no-fund
	@touch $@
