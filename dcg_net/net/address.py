"""HOST:PORT, with IPv6 hosts in brackets."""

import ipaddress
import os
from typing import NamedTuple

from dcg_net.errors import InputError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        elif ":" in host:
            raise InputError(f"{text!r} is not HOST:PORT. Put an IPv6 host in brackets: [::1]:7001")
        if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
            raise InputError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:7001")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        ip = self._ip()
        return ip.is_loopback if ip else self.host.lower() == "localhost"

    @property
    def is_wildcard(self) -> bool:
        ip = self._ip()
        return ip.is_unspecified if ip else not self.host.strip("0.")

    def _ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            ip = ipaddress.ip_address(self.host)
        except ValueError:
            return None
        return getattr(ip, "ipv4_mapped", None) or ip


def describe(error: Exception) -> str:
    """An error of the socket layer in a few words."""
    if isinstance(error, TimeoutError):
        return "no answer"
    number = getattr(error, "errno", None) or 0
    text = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or str(error)
    return text[:1].lower() + text[1:]
