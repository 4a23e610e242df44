"""A stand-in for `systemctl --user`, for one unit. It starts what the unit file says, once."""

import codecs
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

verb, *options = sys.argv[2:]
unit = Path(os.environ["XDG_CONFIG_HOME"], "systemd/user/echocanceller.service")
link = unit.parent / "default.target.wants" / unit.name
record = Path(os.environ["STAND_IN_FOLDER"], "pid")


def main_pid():
    try:
        state = Path(f"/proc/{record.read_text()}/stat").read_text().rpartition(") ")[2][0]
    except OSError:
        return 0
    return 0 if state == "Z" else int(record.read_text())


def stop():
    if pid := main_pid():
        os.kill(pid, signal.SIGTERM)
    while main_pid():
        time.sleep(0.05)
    record.unlink(missing_ok=True)


if verb == "show":
    print(f"ActiveState={'active' if main_pid() else 'activating' if record.exists() else 'inactive'}")
    print(f"MainPID={main_pid()}")
elif verb == "enable" and not link.exists():
    link.parent.mkdir()
    link.symlink_to(unit)
elif verb == "disable":
    link.unlink()
    link.parent.rmdir()
    stop()
elif verb == "stop":
    stop()
elif verb == "restart":
    stop()
    words = re.findall(r'"(.*?)"', re.search("ExecStart=(.*)", unit.read_text())[1])
    command = [codecs.decode(re.sub(r"([%$])\1", r"\1", word), "unicode_escape") for word in words]
    with record.with_name("journal").open("w") as journal:
        record.write_text(str(subprocess.Popen(command, cwd="/", stdout=journal, stderr=journal).pid))
