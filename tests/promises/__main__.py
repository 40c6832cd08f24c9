"""`python -m tests.promises [RELEASE ...]`: check the installed geogam against each release."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import shared_data
from tests.promises import interface, public_only
from tests.promises.releases import HARMLESS, RELEASES

ROOT = Path(__file__).parents[2]


def unpack(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def interface_of(folder):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    printed = subprocess.check_output([sys.executable, interface.__file__], env=environment)
    return json.loads(printed)


def tests_pass(folder, exported, release):
    """The release's tests, which run its examples and notebooks too, without its own package."""
    shutil.rmtree(folder / "geogam")
    shutil.copy(public_only.__file__, folder)
    for path in (folder / "tests").rglob("*.py"):
        path.write_text(public_only.rewrite(path.read_text("utf-8"), exported), "utf-8")
    environment = os.environ | {
        "GEOGAM_EXCUSED": json.dumps(release.excused),
        "GEOGAM_SHARED": str(shared_data.FOLDER),
        "PYTHONPATH": str(folder),
    }
    command = [sys.executable, "-m", "pytest", "-p", "public_only", "-q", "-n", "2", "--tb=short"]
    command += ["-W", "ignore::geogam.GeogamWarning"]  # a new warning breaks no program
    command += [f"--ignore=tests/{name}" for name in release.private_files]
    return subprocess.run(command, cwd=folder, env=environment).returncode == 0


def keeps_its_promise(commit):
    release = RELEASES[commit]
    with tempfile.TemporaryDirectory() as name:
        unpack(commit, folder := Path(name))
        described = interface_of(folder)
        public = {n: own for n, own in described.items() if not re.match(release.internal, n)}
        breaks = [
            own for own in interface.breaks(public, interface.describe()) if own not in HARMLESS
        ]
        print(f"{commit}: {len(public)} public names, {len(breaks)} breaks", *breaks, sep="\n")
        sys.stdout.flush()
        return tests_pass(folder, public, release) and not breaks


if __name__ == "__main__":
    verdicts = [keeps_its_promise(commit) for commit in sys.argv[1:] or RELEASES]
    sys.exit(not all(verdicts))
