"""Three hosts and a workstation, as network namespaces on one bridge with no route out."""

import os
import subprocess

import ssh
from sandbox import eventually

HOSTS = {"robot": 1, "bravo": 2, "charlie": 3}
NUMBERS = HOSTS | {"laptop": 9}
TOOLS = ("ip", "ss", "nft", "ssh", "faketime")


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
        """Return a prefix for commands. `ip` gives each its own mounts, which end with it."""
        script = (
            'for f in hosts resolv.conf; do mount --bind "$0/$f" /etc/$f || exit; done; exec "$@"'
        )
        return ["ip", "netns", "exec", self.namespace(name), "sh", "-c", script, str(self.folder)]

    def build(self):
        names = "".join(f"{ipv4(name)} {name}\n" for name in NUMBERS)
        (self.folder / "hosts").write_text("127.0.0.1 localhost\n" + names)
        (self.folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        for name in NUMBERS:
            shell("ip", "netns", "add", self.namespace(name))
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
        ssh.make_client(self.folder, f"Host alias\n  HostName {ipv4('charlie')}\n")
        for name in HOSTS:
            addresses = ipv4(name), ipv6(name)
            self.daemons.append(ssh.start_server(self.folder, addresses, 22, self.inside(name)))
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
