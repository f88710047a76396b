"""The hybrid floor: a keystream, from a secret that each commit replaces, is added to the keys.

The stream does not depend on the samples, so it leaves a uniform key uniform. Where the source
holds less than was claimed, the keys are as good as ChaCha20. It never earns credit.
"""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

MIXING_SECRET_BYTES = 32


def ratchet(secret: bytes, size: int) -> tuple[bytes, bytes]:
    """Return the next secret, and `size` bytes of a keystream that it does not reveal."""
    derived = HKDF(SHA256(), 2 * MIXING_SECRET_BYTES, None, b"dyadkey hybrid 1").derive(secret)
    following, key = derived[:MIXING_SECRET_BYTES], derived[MIXING_SECRET_BYTES:]
    stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None)  # Each key is used once.
    return following, stream.encryptor().update(bytes(size))
