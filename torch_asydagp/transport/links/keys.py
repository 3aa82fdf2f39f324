"""The job's key, and all that is encrypted under it. Every primitive is `cryptography`'s, used in its standard way.

    the job's key    scrypt of ASYDAGP_SECRET, or else random: see `key_exchange`
    the store        a name is replaced by its HKDF, and its value is in AES-256-GCM, bound to it, with a random nonce
    a link           X25519 on key pairs made for it alone, through HKDF with the job's key as the salt
    a packet         AES-256-GCM, with a key for each direction and channel, and the packet's count as the nonce

Nobody who learns the job's key later can read the links that they have recorded.
"""

import base64
import functools
import os
import secrets

import torch.distributed as dist
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from .packets import MalformedError

SECRET = "ASYDAGP_SECRET"
HOW_TO_MAKE_A_SECRET = (
    f"Make one for this job with  python -c 'import secrets; print(secrets.token_hex())'  and set {SECRET} to it "
    "on every host"
)
TAMPERED = "a packet was altered, replayed or forged on its way"
KEY_BYTES, TAG_BYTES, _NONCE_BYTES = 32, 16, 12
_LONGEST_ENTRY = 1 << 26
_PACKETS_A_KEY = 1 << 16  # At a megabyte each, that keeps well within what TLS allows one key.


def secret() -> str:
    """One that was read from a file may end in a line break."""
    return os.environ.get(SECRET, "").strip()


class Key:
    """`fingerprint` is public, and tells keys apart."""

    def __init__(self, raw: bytes) -> None:
        self.raw, self._aead = raw, AESGCM(_derive(raw, "entries"))
        self.fingerprint = _derive(raw, "fingerprint").hex()[:16]
        self._slots: dict[str, str] = {}

    def slot(self, name: str) -> str:
        """Return what the store knows this name by."""
        if name not in self._slots:
            self._slots[name] = _derive(self.raw, f"slot {name}").hex()[:32]
        return self._slots[name]

    def seal(self, name: str, text: str) -> str:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return base64.b64encode(nonce + self._aead.encrypt(nonce, text.encode(), name.encode())).decode()

    def open(self, name: str, sealed: str | bytes) -> str:
        """Return "" unless this key has sealed it, under this name."""
        try:
            raw = base64.b64decode(sealed[:_LONGEST_ENTRY])
            return self._aead.decrypt(raw[:_NONCE_BYTES], raw[_NONCE_BYTES:], name.encode()).decode()
        except (InvalidTag, ValueError):
            return ""

    def put(self, store: dist.Store, name: str, text: str) -> None:
        store.set(self.slot(name), self.seal(name, text))

    def get(self, store: dist.Store, name: str) -> str:
        """Return "" if there is no such entry, or it is forged."""
        return self.open(name, store.get(self.slot(name))) if store.check([self.slot(name)]) else ""


@functools.cache
def key_of(text: str) -> Key:
    """That of the empty secret is known to all. scrypt slows the guessing of one that somebody has made up."""
    stretched = Scrypt(b"torch_asydagp", KEY_BYTES, n=1 << 14, r=8, p=1).derive(os.fsencode(text)) if text else b""
    return Key(stretched.ljust(KEY_BYTES))


class KeyPair:
    def __init__(self) -> None:
        self._private = X25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw().hex()

    def shared_with(self, public: str, key: Key) -> bytes:
        """Return what only the holders of both pairs and of `key` know. Raises ValueError if `public` is unsound."""
        shared = self._private.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
        return _derive(shared, " ".join(sorted((self.public, public))), salt=key.raw)


class Cipher:
    """One end's, of one link. A packet opens only in its own place, so none can be replayed, dropped or moved.

    Attributes:
        seed: a random number that both ends have.
    """

    def __init__(self, shared: bytes, side: int) -> None:
        self._shared, self._side = shared, side
        self._keys: dict[tuple[int, int], tuple[int, AESGCM]] = {}
        self.seed = int.from_bytes(_derive(shared, "seed")[:8], "little")

    def encrypt(self, channel: int, count: int, contents: bytes | memoryview, out: memoryview) -> int:
        """Return the size. No `count` may be sent twice."""
        size, nonce = len(contents) + TAG_BYTES, count.to_bytes(_NONCE_BYTES, "little")
        self._key(self._side, channel, count).encrypt_into(nonce, contents, None, out[:size])
        return size

    def decrypt(self, channel: int, count: int, sealed: memoryview, out: memoryview) -> memoryview:
        contents, nonce = out[: max(0, len(sealed) - TAG_BYTES)], count.to_bytes(_NONCE_BYTES, "little")
        try:
            self._key(1 - self._side, channel, count).decrypt_into(nonce, sealed, None, contents)
        except (InvalidTag, ValueError):
            raise MalformedError(TAMPERED) from None
        return contents

    def _key(self, sender: int, channel: int, count: int) -> AESGCM:
        era, known = count // _PACKETS_A_KEY, self._keys.get((sender, channel))
        if known is None or known[0] != era:
            known = self._keys[sender, channel] = era, AESGCM(_derive(self._shared, f"{sender} {channel} {era}"))
        return known[1]


def _derive(material: bytes, purpose: str, salt: bytes | None = None) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt, purpose.encode()).derive(material)
