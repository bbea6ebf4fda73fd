"""The launcher in the controller's container, with a stand-in for the daemon."""

import subprocess
import sys
from pathlib import Path

FOLLOW = [sys.executable, str(Path(__file__).parents[2] / "deploy/container/follow.py")]
DAEMON = """
import pathlib, signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
print(pathlib.Path(sys.argv[1]).read_text(), flush=True)
time.sleep(20)
sys.exit(1)
"""


def publish(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def test_it_waits_for_the_file_follows_a_change_and_passes_on_a_stop(tmp_path):
    config = tmp_path / "controller.toml"
    with subprocess.Popen([*FOLLOW, config, sys.executable, "-c", DAEMON], stdout=subprocess.PIPE, text=True) as follow:
        try:
            assert "Waiting" in follow.stdout.readline()
            publish(config, "first")
            assert follow.stdout.readline() == "first\n"
            publish(config, "second")
            assert "has changed" in follow.stdout.readline()
            assert follow.stdout.readline() == "second\n"
        finally:
            follow.terminate()
    assert follow.returncode == 0


def test_a_daemon_that_ends_gives_its_status_to_the_restart_policy(tmp_path):
    config = tmp_path / "controller.toml"
    config.touch()
    assert subprocess.run([*FOLLOW, config, sys.executable, "-c", "raise SystemExit(2)"], timeout=20).returncode == 2
