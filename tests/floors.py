"""Run the frameworks' tests on the oldest versions that setup.cfg allows. `make soak`.

They and what they need go into a folder that comes first on the path, so torch is not installed again.
"""

import configparser
import json
import os
import re
import subprocess
import sys

from tests.support.harness import ROOT

if __name__ == "__main__":
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    floors = {
        name: re.search(f"{name}>=(\\S+)", extras[name])[1] for name in ("lightning", "accelerate", "transformers")
    }
    pins = [f"{name}=={floor}" for name, floor in {**floors, "pytorch-lightning": floors["lightning"]}.items()]
    pins.append(f"transformers[kernels]=={floors['transformers']}")  # It would import the newer one that is installed.
    folder = ROOT / ".venv" / "-".join(["floors", *floors.values()])
    if not folder.exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet"]
        changes = json.loads(subprocess.check_output([*install, "--dry-run", "--report=-", *pins]))["install"]
        needed = [f"{each['metadata']['name']}=={each['metadata']['version']}" for each in changes]
        subprocess.run([*install, "--no-deps", "--target", folder, *needed], check=True)
    print("With", *pins, flush=True)
    plugins = ["--disable-plugin-autoload", "-pxdist", "-ptimeout"]  # A package that is hidden now may have one.
    tests = [sys.executable, "-m", "pytest", *plugins, "tests/integrations", "-m", "not soak", *sys.argv[1:]]
    sys.exit(subprocess.run(tests, cwd=ROOT, env={**os.environ, "PYTHONPATH": str(folder)}).returncode)
