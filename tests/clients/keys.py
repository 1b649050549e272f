"""Clients that publish a document or sign assertions."""

import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from mcp_oauth.clients.assertions import ASSERTION_TYPE
from tests.support.http import CALLBACK, ISSUER, App, given

DOCUMENT = "https://publisher.test/client.json"


class Key:
    def __init__(self, kid, private=None, algorithm="ES256"):
        self.kid, self.algorithm = kid, algorithm
        self.private = private or ec.generate_private_key(ec.SECP256R1())
        public = jwt.get_algorithm_by_name(algorithm).to_jwk(
            self.private.public_key(), as_dict=True
        )
        self.jwks = {"keys": [{**public, "kid": kid}]}


KEY = Key("first")


def assertion(app, key=KEY, **changes):
    claims = {"iss": app.client_id, "sub": app.client_id, "aud": ISSUER, "jti": str(uuid.uuid4())}
    claims = given(claims | {"exp": int(time.time()) + 60} | changes)
    signed = jwt.encode(claims, key.private, key.algorithm, {"kid": key.kid})
    return {"client_assertion": signed, "client_assertion_type": ASSERTION_TYPE}


def document_app(site, fetcher, url=DOCUMENT, **metadata):
    document = {"client_id": url, "client_name": "Published", "redirect_uris": [CALLBACK]}
    fetcher.documents[url] = document | metadata
    return App(site, url)
