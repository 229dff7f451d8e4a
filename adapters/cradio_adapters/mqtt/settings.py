"""The `[mqtt]` table, which the publisher, the source and the sensor share."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from cradio.errors import InputError
from cradio.settings.section import Duration, FilePath, Name, Port, Section
from cradio_adapters.mqtt.topics import check_prefix

_HOST_NAME = re.compile(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?")


def _check_host(host: str) -> str:
    host = host.strip().removeprefix("[").removesuffix("]")
    try:
        if len(host) <= 253 and _HOST_NAME.fullmatch(host):
            host.encode("idna")
        else:
            ipaddress.ip_address(host)
    except ValueError:
        # The value is not shown: a URL may hold a password.
        raise InputError(
            'give a bare host name or address, like "broker.lab"; '
            "port, username and tls are keys of their own"
        ) from None
    return host


class BrokerSettings(Section):
    host: Annotated[str, AfterValidator(_check_host)] = "127.0.0.1"
    port: Port | None = None
    prefix: Annotated[str, AfterValidator(check_prefix)] = "cradio"
    qos: Annotated[int, Field(ge=0, le=2)] = 0
    keepalive: Annotated[Duration, Field(ge=1, le=65535)] = 10.0
    client_id: Name | None = None
    username: Annotated[str, Field(max_length=4096)] | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    tls: bool | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if (self.password or self.password_file) and not self.username:
            raise InputError("MQTT sends a password only with a user name; add username")
        if self.key_file and not self.cert_file:
            raise InputError("key_file is the key of a client certificate; add cert_file")
        if self.tls is False and (self.ca_file or self.cert_file):
            raise InputError("certificates are given, but tls is false; remove one or the other")
        return self

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.uses_tls else 1883)

    @property
    def address(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.tcp_port}"
