"""The password and the certificates that the `[mqtt]` table points to."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from cradio.errors import InputError, file_error
from cradio.settings.encoding import LEGACY, detect_encoding
from cradio_adapters.mqtt.settings import BrokerSettings

MAX_PASSWORD_BYTES = 65535
"""The most that MQTT can carry."""
MAX_FILE_BYTES = 4 * 2**20

_PEM_CERTIFICATE = re.compile(
    r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]*+-----END CERTIFICATE-----", re.ASCII
)


@dataclass(frozen=True, slots=True)
class Login:
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def read_login(settings: BrokerSettings) -> Login:
    return Login(_password(settings), _tls_context(settings) if settings.uses_tls else None)


def _read(key: str, path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"mqtt.{key}: {file_error('read', path, error)}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"mqtt.{key}: {path} is over {MAX_FILE_BYTES >> 20} MiB; check the path")
    return raw


def _password(settings: BrokerSettings) -> str | None:
    if settings.password:
        password = settings.password.get_secret_value()
    elif settings.password_file:
        password = _password_in(settings.password_file)
    else:
        return None
    try:
        if len(password.encode()) <= MAX_PASSWORD_BYTES:
            return password
    except UnicodeEncodeError:
        pass
    raise InputError(f"mqtt: the password must be UTF-8 text of at most {MAX_PASSWORD_BYTES} bytes")


def _password_in(path: Path) -> str:
    raw = _read("password_file", path)
    encoding = detect_encoding(raw + b"\n")
    try:
        # A guessed code page would send a wrong password, and the broker would not say why.
        text = raw.decode("utf-8" if encoding == LEGACY else encoding)
    except UnicodeDecodeError:
        raise InputError(f"mqtt.password_file: {path} is not UTF-8; save it as UTF-8") from None
    lines = [line for line in re.split(r"[\r\n]", text.rstrip("\x1a")) if line.strip()]
    if len(lines) != 1:
        raise InputError(
            f"mqtt.password_file: {path} has {len(lines)} lines of text; "
            "it should hold the password alone"
        )
    return lines[0]


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # checks the chain and the host name
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if settings.ca_file:
        _trust(context, settings.ca_file)
    else:
        context.load_default_certs()
    if settings.cert_file:
        _identify(context, settings.cert_file, settings.key_file)
    return context


def _trust(context: ssl.SSLContext, path: Path) -> None:
    raw = _read("ca_file", path)
    blocks = _PEM_CERTIFICATE.findall(raw.decode(detect_encoding(raw), errors="replace"))
    pem = "".join(f"{line.strip()}\n" for line in re.split(r"[\r\n]+", "\n".join(blocks)))
    try:
        context.load_verify_locations(cadata=pem if blocks else raw)
    except (ssl.SSLError, ValueError):
        raise InputError(
            f"mqtt.ca_file: {path} holds no readable certificate; "
            "give the CA's certificate, as PEM or DER"
        ) from None


def _identify(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    def refuse_to_prompt() -> NoReturn:
        raise InputError(
            f"mqtt.key_file: {key_file or cert_file} is encrypted; "
            "make a plain copy with `openssl pkey`, readable by cradio alone"
        )

    # OpenSSL would not say which of the two files it cannot open.
    _read("cert_file", cert_file)
    if key_file:
        _read("key_file", key_file)
    try:
        context.load_cert_chain(cert_file, key_file, refuse_to_prompt)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            problem = "the key belongs to another certificate; give the two that were made together"
        else:
            problem = "give a certificate as cert_file and its key as key_file, in PEM, as UTF-8"
        raise InputError(
            f"mqtt.cert_file: cannot use {cert_file} with the key in {key_file or cert_file}: "
            f"{problem}"
        ) from None
