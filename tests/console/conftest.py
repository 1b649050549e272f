import pytest

ADMIN = "/admin/mcp_oauth"


@pytest.fixture
def operator(site, superuser):
    return site.browser(superuser)
