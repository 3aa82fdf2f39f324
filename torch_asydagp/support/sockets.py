"""Probing a TCP port."""

import socket


def is_listening(host: str, port: int, seconds: float) -> bool:
    """Look quietly: torch's own client would retry a dead store for minutes, and log each time."""
    try:
        socket.create_connection((host, port), seconds).close()
    except OSError:
        return False
    return True
