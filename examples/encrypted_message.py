"""Encrypt a message on one side with a key from the pool, and decrypt it on the other.

python encrypted_message.py encrypt pair/alice < letter.txt > letter.json
python encrypted_message.py decrypt pair/bob < letter.json
"""

import argparse
import base64
import json
import sys

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

import dyadkey

ZERO_NONCE = bytes(12)  # A fixed nonce is safe, as each key encrypts only one message.


def encrypt(home: str, message: bytes) -> bytes:
    """Encrypt with a new key, and return JSON that holds the ciphertext and the key's ID."""
    key = dyadkey.take_key(home)
    sealed = ChaCha20Poly1305(key.secret).encrypt(ZERO_NONCE, message, None)
    return json.dumps({"key_ID": key.id, "sealed": base64.b64encode(sealed).decode()}).encode()


def decrypt(home: str, envelope: bytes) -> bytes:
    """Fetch the key that the envelope names, and return the message. This works only once."""
    fields = json.loads(envelope)
    sealed = base64.b64decode(fields["sealed"])
    key = dyadkey.fetch_key(home, fields["key_ID"])
    return ChaCha20Poly1305(key.secret).decrypt(ZERO_NONCE, sealed, None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Needs a pair with 256-bit keys.")
    parser.add_argument("action", choices=["encrypt", "decrypt"])
    parser.add_argument("home")
    arguments = parser.parse_args()
    action = encrypt if arguments.action == "encrypt" else decrypt
    try:
        sys.stdout.buffer.write(action(arguments.home, sys.stdin.buffer.read()))
    except (dyadkey.DyadkeyError, ValueError, KeyError) as error:
        sys.exit(f"error: {error}")
    except InvalidTag:
        sys.exit("error: the message was altered")
