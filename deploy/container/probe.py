"""Usage: probe.py http|modbus PORT

The containers' health check: exits 0 if the server in this container answers. It imports nothing heavy, because it
shares the processor with a control loop.
"""

import socket
import struct
import sys

_READ_INPUT_REGISTERS = 4
_MODBUS_READ = struct.pack(">HHHBBHH", 1, 0, 6, 1, _READ_INPUT_REGISTERS, 0, 2)


def answers(protocol: str, port: int) -> bool:
    with socket.create_connection(("127.0.0.1", port), timeout=3) as connection, connection.makefile("rb") as reply:
        if protocol == "modbus":
            connection.sendall(_MODBUS_READ)
            return reply.read(8)[7:] == bytes([_READ_INPUT_REGISTERS])
        connection.sendall(b"GET /healthz HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")
        return reply.read().split()[1:2] == [b"200"]


if __name__ == "__main__":
    try:
        sys.exit(0 if answers(sys.argv[1], int(sys.argv[2])) else "the server reports a fault")
    except OSError as error:
        sys.exit(f"no answer: {error}")
