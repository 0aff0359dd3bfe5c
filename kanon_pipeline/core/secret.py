"""The secret that decides which rows give way. A reader who lacks it cannot replay the choice."""

import codecs
import hmac
import os
import secrets
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array

VARIABLE = "KANON_SECRET"
MIN_LENGTH, MAX_LENGTH = 32, 2**16
_MAKE_ONE = "Make one with `openssl rand -hex 32`."


@dataclass(frozen=True, repr=False)
class Secret:
    material: bytes
    kept: bool = True  # whether the next run will find the same one
    # After `kanon ledger rekey`: the ids of the earlier secrets, and some of their subkeys.
    forebears: tuple[str, ...] = ()
    inherited: Mapping[str, bytes] = field(default_factory=dict)

    @classmethod
    def given(cls, content: bytes, origin: str) -> "Secret":
        """Whatever an editor or a shell put around it is not part of it."""
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            with suppress(UnicodeError):
                content = content.decode("utf-16").encode()
        material = content.removeprefix(codecs.BOM_UTF8).strip()
        if not MIN_LENGTH <= len(material) <= MAX_LENGTH:
            raise InputError(
                f"The secret in {origin} must have {MIN_LENGTH} to {MAX_LENGTH:,} characters. "
                f"{_MAKE_ONE}"
            )
        return cls(material)

    @classmethod
    def fresh(cls) -> "Secret":
        return cls(secrets.token_hex(32).encode(), kept=False)

    @property
    def id(self) -> str:
        """Tells two secrets apart, and nothing else about them."""
        return self._subkey("id")[:8].hex()

    def word(self, purpose: str) -> int:
        return int.from_bytes(self._subkey(purpose)[:8])

    def words(self, purpose: str, first: Array, second: Array | int = 0) -> Array:
        """A pseudorandom 64-bit word for each pair of words: half of its block under AES."""
        blocks = np.empty((len(first), 2), "<u8")
        blocks[:, 0], blocks[:, 1] = first, second
        cipher = Cipher(algorithms.AES(self._subkey(purpose)), modes.ECB()).encryptor()
        return np.frombuffer(cipher.update(blocks.tobytes()), "<u8")[::2].astype(np.uint64)

    def uniform(self, purpose: str, first: Array, second: Array | int = 0) -> Array:
        """The same as numbers strictly between 0 and 1."""
        return ((self.words(purpose, first, second) >> np.uint64(12)) + 0.5) / 2**52

    def keyed(self, content: str) -> str:
        """An HMAC-SHA256 in hex. Unlike a plain digest, it cannot confirm a guess."""
        return hmac.new(self._subkey("digest"), content.encode(), "sha256").hexdigest()

    def seal(self, content: bytes) -> bytes:
        """Encrypt, to the same bytes each time."""
        return AESSIV(self._subkey("seal")).encrypt(content, None)

    def unseal(self, sealed: bytes) -> bytes | None:
        """None if another secret sealed it."""
        try:
            return AESSIV(self._subkey("seal")).decrypt(sealed, None)
        except InvalidTag:
            return None

    def succeeded_by(self, heir: "Secret", purposes: Iterable[str]) -> "Secret":
        """The heir, which gives for these purposes what this one does."""
        inherited = {purpose: self._subkey(purpose) for purpose in purposes}
        return replace(heir, forebears=(*self.forebears, self.id), inherited=inherited)

    def for_recipient(self, name: str) -> "Secret":
        return Secret(hmac.digest(self._subkey("recipient"), name.encode(), "sha256"))

    def _subkey(self, purpose: str) -> bytes:
        if purpose in self.inherited:
            return self.inherited[purpose]
        return HKDF(hashes.SHA256(), 32, None, f"kanon {purpose}".encode()).derive(self.material)


def default_file() -> Path:
    folder = os.environ.get("XDG_CONFIG_HOME", "")
    settings = Path(folder) if Path(folder).is_absolute() else Path.home() / ".config"
    return settings / "kanon/secret"


def kept_in_file() -> Secret:
    """The user's own secret, made on first use. It is a fresh one if it cannot be kept."""
    try:
        if not (file := default_file()).exists():
            file.parent.mkdir(0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=file.parent) as draft:  # of mode 600
                draft.write(Secret.fresh().material + b"\n")
                draft.flush()
                os.fsync(draft.fileno())
                with suppress(FileExistsError):  # a run that started beside ours was first
                    os.link(draft.name, file)
        return Secret.given(file.read_bytes(), str(file))
    except (OSError, RuntimeError):  # no home folder, or none that can be written to
        return Secret.fresh()


def find_secret(file: str | None, default: Callable[[], Secret] = kept_in_file) -> Secret:
    if file is not None:
        try:
            with Path(file).expanduser().open("rb") as stream:
                return Secret.given(stream.read(4 * MAX_LENGTH), "`secret_file`")
        except (OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(  # the path is not repeated: it may be the secret, given by mistake
                f"Cannot read `secret_file`: {getattr(error, 'strerror', 'it is no path')}. Give "
                f"the path of a file that holds the secret. {_MAKE_ONE}"
            ) from None
    if text := os.environ.get(VARIABLE):
        return Secret.given(os.fsencode(text), VARIABLE)
    return default()
