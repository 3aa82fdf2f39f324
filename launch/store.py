"""Host one job's store outside its ranks, so that any of them can die and come back.

python launch/store.py [PORT]
"""

import contextlib
import os
import signal
import sys

from torch.distributed import TCPStore

if __name__ == "__main__":
    port = int(sys.argv[1] if len(sys.argv) > 1 else os.environ.get("MASTER_PORT", "29500"))
    store = TCPStore("localhost", port, is_master=True, wait_for_workers=False)
    print(store.port, flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        signal.pause()
