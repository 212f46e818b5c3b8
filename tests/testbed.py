"""Three hosts and a workstation, as network namespaces on one bridge with no route out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from lab import eventually

HOSTS = {"robot": 1, "bravo": 2, "charlie": 3}
NUMBERS = HOSTS | {"laptop": 9}
TOOLS = ("ip", "ss", "nft", "ssh", "sshd", "faketime")


def ipv4(name):
    return f"10.77.0.{NUMBERS[name]}"


def ipv6(name):
    return f"fd77::{NUMBERS[name]}"


def shell(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    )


class Testbed:
    __test__ = False

    def __init__(self, folder):
        self.folder = folder
        self.daemons = []

    def namespace(self, name):
        return f"lqmesh{os.getpid()}{name}"

    def inside(self, name):
        return ["ip", "netns", "exec", self.namespace(name)]

    def build(self):
        names = "".join(f"{ipv4(name)} {name}\n" for name in NUMBERS)
        for name in NUMBERS:
            shell("ip", "netns", "add", self.namespace(name))
            settings = Path("/etc/netns", self.namespace(name))
            settings.mkdir(parents=True)
            (settings / "hosts").write_text("127.0.0.1 localhost\n" + names)
            (settings / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        self._ip("laptop", "link add eth0 type bridge")
        for name in HOSTS:
            self._ip("laptop", f"link add {name} type veth peer eth0 netns {self.namespace(name)}")
            self._ip("laptop", f"link set {name} master eth0 up")
        for name in NUMBERS:
            self._ip(name, f"address add {ipv4(name)}/24 dev eth0")
            self._ip(name, f"address add {ipv6(name)}/64 dev eth0 nodad")
            self._ip(name, "link set eth0 up")
            self._ip(name, "link set lo up")
        self._start_sshd()

    def _ip(self, name, command):
        shell("ip", "-n", self.namespace(name), *command.split())

    def _start_sshd(self):
        folder = self.folder
        for key in "host", "user", "stranger":
            shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
        (folder / ".bashrc").write_text("echo 'Welcome! A shell may print anything.'\n")
        Path("/run/sshd").mkdir(exist_ok=True)
        for name in HOSTS:
            config = folder / f"sshd-{name}"
            config.write_text(
                f"ListenAddress {ipv4(name)}\nListenAddress {ipv6(name)}\nHostKey {folder}/host\n"
                f"AuthorizedKeysFile {folder}/user.pub\nStrictModes no\nUsePAM yes\nPidFile none\n"
                "PasswordAuthentication no\nKbdInteractiveAuthentication no\n"
                "AcceptEnv TMPDIR XDG_RUNTIME_DIR\n"
                f"SetEnv HOME={folder} PATH={Path(sys.executable).parent}:/usr/bin:/bin\n"
            )
            self.daemons.append(
                subprocess.Popen([*self.inside(name), shutil.which("sshd"), "-D", "-f", config])
            )
        (folder / "ssh_config").write_text(
            f"Host alias\n  HostName {ipv4('charlie')}\n"
            f"Host *\n  IdentityFile {folder}/user\n  IdentitiesOnly yes\n  LogLevel ERROR\n"
            "  StrictHostKeyChecking no\n  UserKnownHostsFile /dev/null\n  SendEnv TMPDIR XDG_RUNTIME_DIR\n"
        )
        (folder / "bin").mkdir()
        # OpenSSH finds the user's config through the password file, so a wrapper must name ours.
        wrapper = folder / "bin" / "ssh"
        wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {folder}/ssh_config "$@"\n')
        wrapper.chmod(0o755)
        for name in HOSTS:
            eventually(lambda name=name: ":22 " in self.sockets(name, "-l"))

    def sockets(self, name, *options):
        return shell(*self.inside(name), "ss", "-Htn", *options).stdout

    def firewall(self, name, *rules):
        """Replace a host's rules for what comes in and goes out."""
        body = "\n".join(rules)
        chains = "".join(
            f"chain {h} {{ type filter hook {h} priority 0\n{body}\n}}\n"
            for h in ("input", "output")
        )
        shell(
            *self.inside(name),
            "nft",
            "-f",
            "-",
            input=f"flush ruleset\ntable inet test {{\n{chains}}}\n",
        )

    def destroy(self):
        for daemon in self.daemons:
            daemon.kill()
            daemon.wait()
        for name in NUMBERS:
            subprocess.run(["ip", "netns", "delete", self.namespace(name)], capture_output=True)
            shutil.rmtree(Path("/etc/netns", self.namespace(name)), ignore_errors=True)
