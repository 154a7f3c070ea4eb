"""`pair.py FOLDER VICTIM`: two workers, in a network namespace where gloo finds only loopback."""

import subprocess
import sys
from pathlib import Path


def main(folder, victim):
    links = subprocess.check_output(["ip", "-o", "link", "show", "up"], text=True, timeout=30)
    if links:
        sys.exit(f"this is not a fresh network namespace:\n{links}")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True, timeout=30)
    members = []
    for rank in "01":
        command = [sys.executable, Path(__file__).with_name("worker.py"), "member", folder, rank]
        with Path(folder, f"log{rank}").open("w") as log:
            members.append(subprocess.Popen([*command, victim], stdout=log, stderr=log))
    print(*(member.wait(timeout=200) for member in members))


if __name__ == "__main__":
    main(*sys.argv[1:])
