"""What a build without a network needs: wheels and a base image. `python -m deploy.offline FOLDER` gets the wheels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
IMAGE_PYTHON = "3.11"


def download_wheels(folder: Path) -> None:
    """For the images' Python, on this machine's platform."""
    wanted = subprocess.check_output([sys.executable, "deploy/container/requirements.py"], cwd=ROOT, text=True)
    options = ["--quiet", "--disable-pip-version-check", "--only-binary=:all:", f"--python-version={IMAGE_PYTHON}"]
    options += [f"--constraint={ROOT / 'constraints.txt'}", f"--dest={folder}"]
    subprocess.run([sys.executable, "-m", "pip", "download", *options, *wanted.splitlines()], check=True)


def can_bootstrap() -> bool:
    return os.geteuid() == 0 and all(map(shutil.which, ("debootstrap", "apt-get")))


def bootstrap_base(folder: Path) -> Path:
    """A tar archive of Debian 12 with Python, from the mirror that apt uses."""
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirror = subprocess.check_output(query, text=True).split()[:1]
    tree, archive = folder / "base", folder / "base.tar"
    options = ["--variant=minbase", "--include=python3,python3-venv"]
    subprocess.run(["debootstrap", *options, "bookworm", tree, *mirror], check=True, stdout=subprocess.DEVNULL)
    subprocess.run(["tar", "-C", tree, "--exclude=*.deb", "-cf", archive, "."], check=True)
    return archive


if __name__ == "__main__":
    download_wheels(Path(sys.argv[1]))
