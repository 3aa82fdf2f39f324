"""A router that holds every packet for a fixed time, for kernels without netem. `Hosts` runs it.

python latency.py SECONDS ADDRESS=DESCRIPTOR ...     each descriptor is a host's TUN device
"""

import os
import select
import socket
import sys
import time
from collections import deque

if __name__ == "__main__":
    seconds, pairs = float(sys.argv[1]), [each.split("=") for each in sys.argv[2:]]
    devices = {socket.inet_aton(address): int(descriptor) for address, descriptor in pairs}
    held: deque[tuple[float, bytes]] = deque()
    while True:
        pause = max(0.0, held[0][0] - time.monotonic()) if held else None
        for device in select.select(devices.values(), [], [], pause)[0]:
            held.append((time.monotonic() + seconds, os.read(device, 1 << 16)))
        while held and held[0][0] <= time.monotonic():
            packet = held.popleft()[1]
            if packet[0] >> 4 == 4 and packet[16:20] in devices:
                os.write(devices[packet[16:20]], packet)
