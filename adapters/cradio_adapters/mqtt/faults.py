"""Why a connection failed, in words that say how to fix it."""

import socket
import ssl

import aiomqtt

from cradio.errors import CradioError, InputError
from cradio_adapters.mqtt.client import HungUpError, SubscriptionError
from cradio_adapters.mqtt.settings import BrokerSettings

# MQTT 5 reason codes, onto which paho maps those of 3.1.1.
_BAD_CLIENT_ID = 0x85
_BAD_LOGIN = (0x86, 0x87)
# OpenSSL's verification results.
_NOT_YET_VALID = 9
_EXPIRED = 10
_WRONG_NAME = (62, 64)


def explain(error: Exception, settings: BrokerSettings) -> CradioError:
    """An InputError where someone must fix something, a CradioError where waiting may do."""
    broker = f"the MQTT broker at {settings.address}"
    if isinstance(error, aiomqtt.MqttCodeError):
        return _refusal(error, broker, settings)
    if isinstance(error, SubscriptionError):
        return InputError(f"{broker} does not let this user read {error}; check its access list")
    if isinstance(error, ssl.SSLCertVerificationError):
        return _untrusted(error, broker)
    if isinstance(error, ssl.SSLError):
        reason = (getattr(error, "reason", None) or "").lower().replace("_", " ")
        if "alert" in reason and any(
            word in reason for word in ("certificate", "unknown ca", "handshake", "decrypt")
        ):
            verb = "refused the" if settings.cert_file else "asks for a"
            return InputError(
                f"{broker} {verb} client certificate ({reason}); "
                "give mqtt.cert_file and mqtt.key_file, in date and signed by a CA that it trusts"
            )
        if reason and "eof" not in reason:
            return InputError(f"TLS with {broker} failed ({reason}); is this its port for TLS?")
    if isinstance(error, HungUpError | ssl.SSLError | ConnectionResetError | BrokenPipeError):
        if settings.uses_tls:
            advice = (
                "check that this is its port for TLS, and whether it wants a client certificate"
            )
        else:
            advice = "if this port wants TLS, set mqtt.ca_file or mqtt.tls"
        return CradioError(f"{broker} hung up or did not accept the connection; {advice}")
    if isinstance(error, socket.gaierror):
        return CradioError(f"cannot find {broker}: {error.strerror}; check mqtt.host")
    cause = "no answer" if isinstance(error, TimeoutError) else getattr(error, "strerror", None)
    return CradioError(
        f"cannot reach {broker}: {cause or error}; start it, or check mqtt.host and mqtt.port"
    )


def refuses_client_id(error: aiomqtt.MqttCodeError) -> bool:
    return getattr(error.rc, "value", error.rc) == _BAD_CLIENT_ID


def _refusal(error: aiomqtt.MqttCodeError, broker: str, settings: BrokerSettings) -> CradioError:
    code = getattr(error.rc, "value", error.rc)
    if code in _BAD_LOGIN:
        who = f"the user {settings.username!r}" if settings.username else "an anonymous client"
        return InputError(
            f"{broker} refused the credentials of {who} (not authorized); check mqtt.username, "
            "and the password in CRADIO_MQTT__PASSWORD or mqtt.password_file"
        )
    if refuses_client_id(error):
        return InputError(f"{broker} refused the client id; set mqtt.client_id to one it accepts")
    return CradioError(f"{broker} refused the connection: {error}; see its log")


def _untrusted(error: ssl.SSLCertVerificationError, broker: str) -> CradioError:
    problem = f"the certificate of {broker} is not trusted ({error.verify_message.rstrip('.')})"
    if error.verify_code == _NOT_YET_VALID:
        # A board without a battery starts in the past, until NTP sets its clock.
        return CradioError(f"{problem}; check this host's clock")
    if error.verify_code == _EXPIRED:
        return InputError(f"{problem}; renew it")
    if error.verify_code in _WRONG_NAME:
        return InputError(f"{problem}; set mqtt.host to a name that is in the certificate")
    return InputError(f"{problem}; set mqtt.ca_file to the certificate of the CA that signed it")
