"""A private sshd and its client, with all their files in one folder."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from lqmesh_agent.transport import probes
from sandbox import eventually, free_addresses

SSHD = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")


def make_client(folder, config=""):
    """Make the keys, and an `ssh` in `folder/bin` that uses them."""
    for key in "host", "user":
        command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key]
        subprocess.run(command, check=True)
    (folder / ".bashrc").write_text("echo 'Welcome! A shell may print anything.'\n")
    (folder / "ssh_config").write_text(
        f"{config}Host *\n  IdentityFile {folder}/user\n  IdentitiesOnly yes\n  LogLevel ERROR\n"
        "  StrictHostKeyChecking no\n  UserKnownHostsFile /dev/null\n"
        "  SendEnv TMPDIR XDG_RUNTIME_DIR\n"
    )
    (folder / "bin").mkdir()
    # OpenSSH finds the user's config through the password file, so a wrapper must name ours.
    wrapper = folder / "bin" / "ssh"
    wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {folder}/ssh_config "$@"\n')
    wrapper.chmod(0o755)


def start_server(folder, addresses, port, prefix=()):
    root = os.geteuid() == 0
    if root:
        Path("/run/sshd").mkdir(exist_ok=True)  # root's sshd does not start without it
    config = folder / f"sshd-{addresses[0]}"
    config.write_text(
        f"Port {port}\n"
        + "".join(f"ListenAddress {address}\n" for address in addresses)
        + f"HostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nStrictModes no\n"
        f"UsePAM {'yes' if root else 'no'}\nPidFile none\nPasswordAuthentication no\n"
        "KbdInteractiveAuthentication no\nAcceptEnv TMPDIR XDG_RUNTIME_DIR\n"
        f"SetEnv HOME={folder} PATH={Path(sys.executable).parent}:/usr/bin:/bin\n"
    )
    return subprocess.Popen([*prefix, SSHD, "-D", "-f", config])


@contextmanager
def on_loopback(folder):
    """Serve the hosts "one" and "two", and yield a PATH whose `ssh` reaches them."""
    [address] = free_addresses(1)
    port = address.rpartition(":")[2]
    make_client(folder, f"Host one two\n  HostName 127.0.0.1\n  Port {port}\n")
    with start_server(folder, ["127.0.0.1"], port) as server:
        try:
            eventually(lambda: not isinstance(probes.reach([address], 1)[address], str))
            yield f"{folder}/bin:{os.environ['PATH']}"
        finally:
            server.kill()
