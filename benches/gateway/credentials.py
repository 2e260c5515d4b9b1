"""Tokens, API keys and a certificate, made anew for each run."""

import base64
import datetime
import hashlib
import json
import time
from collections.abc import Iterable, Sequence

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

ISSUER = "https://idp.example"
AUDIENCE = "monitoring"


class SigningKey:
    """Signs RS256 tokens that are good for a day."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._private = rsa.generate_private_key(public_exponent=65537, key_size=2048)

    def token(self, user: str, scopes: Sequence[str], **claims: object) -> str:
        header = {"alg": "RS256", "typ": "JWT", "kid": self.name}
        usual = {"iss": ISSUER, "aud": AUDIENCE, "exp": int(time.time()) + 86_400}
        payload = usual | {"sub": user, "scope": " ".join(scopes)} | claims
        signed = ".".join(_base64(json.dumps(part).encode()) for part in (header, payload))
        return f"{signed}.{_base64(self._private.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"

    def jwk(self) -> dict[str, str]:
        numbers = self._private.public_key().public_numbers()
        modulus, exponent = _base64(numbers.n.to_bytes(256)), _base64(numbers.e.to_bytes(3))
        return {"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.name, "n": modulus, "e": exponent}

    def public_pem(self) -> bytes:
        return self._private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def key_set(keys: Iterable[SigningKey]) -> str:
    return json.dumps({"keys": [key.jwk() for key in keys]})


def forged(token: str) -> str:
    """The token with one character of its signature changed, so that only checking the signature tells."""
    return token[:-20] + ("B" if token[-20] == "A" else "A") + token[-19:]


def api_key(number: int) -> str:
    """A key of the gateway's own form, for use on loopback only: anyone can work it out."""
    return "sgk_" + hashlib.sha256(str(number).encode()).hexdigest()[:48]


def key_file(roles: Iterable[tuple[int, str]]) -> str:
    """Gives the key of each number its role."""
    entries = (
        f'[[keys]]\nid = "k{number}"\nuser = "robot{number}"\nroles = ["{role}"]\n'
        f'hash = "sha256:{hashlib.sha256(api_key(number).encode()).hexdigest()}"\n'
        for number, role in roles
    )
    return "version = 1\n" + "".join(entries)


def certificate_and_key() -> bytes:
    """A self-signed P-256 certificate for `localhost`, and its key, in one PEM text."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=localhost")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
    certificate = builder.sign(key, hashes.SHA256())
    return certificate.public_bytes(Encoding.PEM) + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
