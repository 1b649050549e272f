import pytest
from django.db import connection

from tests.support.http import SCOPES, Site


def add_customer(name):
    from tests.hosts.tenants.models import Customer, Domain

    connection.set_schema_to_public()
    customer = Customer(schema_name=name)
    customer.save(verbosity=0)
    label = "" if name == "public" else f"{name}."
    for domain in ("site.test", "localhost"):
        Domain.objects.create(tenant=customer, domain=label + domain)


@pytest.fixture(scope="session", autouse=True)
def customers(django_db_setup, django_db_blocker):
    """Schemas are slow to make, so these tests share them, and roll nothing back."""
    with django_db_blocker.unblock():
        for name in ("public", "red", "blue"):
            add_customer(name)
        yield


@pytest.fixture
def db():
    connection.set_schema_to_public()


@pytest.fixture
def site(db, configure):
    configure(SCOPES=SCOPES)
    return Site()
