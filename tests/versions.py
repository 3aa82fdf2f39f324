"""Run the tests on the oldest Python and torch that setup.cfg allows, and on the newest Python to be found.

One test has a site with each.

`make test-versions`. Further arguments go to pytest. Each environment takes some 7 GB, and is kept for the next run.
"""

import argparse
import configparser
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def pythons():
    """Return the interpreters on PATH and pyenv's, by minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for path in folder.glob("python3.*"):
            match = re.fullmatch(r"python3\.(\d+)", path.name)
            if match and not subprocess.run([path, "-c", "import venv"], capture_output=True).returncode:
                found.setdefault(int(match[1]), path)
    return found


def environment(name, python, pins):
    """Return its interpreter."""
    scripts = ROOT / f".venv-{name}" / "bin"
    if not scripts.exists():
        subprocess.run([python, "-m", "venv", scripts.parent], check=True)
    subprocess.run([scripts / "python", "-m", "pip", "install", "-q", "-e", ".[test]", *pins], cwd=ROOT, check=True)
    return scripts / "python"


def passes(python, other, arguments):
    show = "import sys, torch; print('Python', sys.version.split()[0], 'and torch', torch.__version__)"
    subprocess.run([python, "-c", show], check=True)
    variables = {**os.environ, "TEST_OTHER_PYTHON": str(other)}
    return not subprocess.run([python, "-m", "pytest", *arguments], cwd=ROOT, env=variables).returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["oldest", "newest"])
    args, arguments = parser.parse_known_args()
    setup, found = configparser.ConfigParser(), pythons()
    setup.read(ROOT / "setup.cfg")
    oldest = int(setup["options"]["python_requires"].rpartition(".")[2])
    if oldest not in found:
        sys.exit(f"Python 3.{oldest} is neither on PATH nor among pyenv's")
    torch_pin = re.search(r"torch>=\S+", setup["options"]["install_requires"])[0].replace(">=", "==")
    ends = {"oldest": (found[oldest], [torch_pin]), "newest": (found[max(found)], [])}
    made = {name: environment(name, *end) for name, end in ends.items() if args.only in (None, name)}
    others = dict(zip(made, reversed(made.values()), strict=True)) if len(made) > 1 else {}
    failed = [name for name, python in made.items() if not passes(python, others.get(name, ""), arguments)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
