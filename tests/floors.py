"""Run the frameworks' tests on the oldest versions that setup.cfg allows. `make soak`.

They are installed into a folder that comes first on the path, so the rest of the environment serves as it is.
"""

import configparser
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
    folder = ROOT / ".venv" / "-".join(["floors", *floors.values()])
    if not folder.exists():
        install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder]
        subprocess.run([*install, *pins], check=True)
    print("With", *pins, flush=True)
    tests = [sys.executable, "-m", "pytest", "tests/integrations", "-m", "not soak", *sys.argv[1:]]
    sys.exit(subprocess.run(tests, cwd=ROOT, env={**os.environ, "PYTHONPATH": str(folder)}).returncode)
