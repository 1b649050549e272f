"""A host's middleware that holds each request in a transaction, which our views cannot leave."""

from django.db import transaction

IN_ONE_TRANSACTION = f"{__name__}.in_one_transaction"


def in_one_transaction(get_response):
    return transaction.atomic()(get_response)
