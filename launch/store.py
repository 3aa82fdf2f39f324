"""Hold one job's store outside its ranks, as `asydagp-run --store only` does.

python launch/store.py [PORT]
"""

import os
import sys

from torch_asydagp.launcher.command import main

if __name__ == "__main__":
    port = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("MASTER_PORT", "29500")
    main(["--store=only", f"--master-port={port}"])
