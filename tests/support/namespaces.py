"""Three hosts and a workstation, as network namespaces on one bridge with no route out."""

import os
import subprocess
from contextlib import contextmanager

import ssh
from sandbox import eventually

HOSTS = {"robot": 1, "bravo": 2, "charlie": 3}
NUMBERS = HOSTS | {"laptop": 9}
TOOLS = ("ip", "ss", "nft", "ssh", "faketime")


def ipv4(name):
    return f"10.77.0.{NUMBERS[name]}"


def ipv6(name):
    return f"fd77::{NUMBERS[name]}"


# A name, an IPv6 address with a bind of its own, and an alias from the SSH config.
THREE = f"""
[hosts.robot]
[hosts.bravo]
address = "{ipv6("bravo")}"
bind = "::"
ports = [21000, 21009]
[hosts.charlie]
ssh = "alias"
"""
LIVE = "speed = 5\ntimeout = 1"


def shell(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    )


class Testbed:
    __test__ = False

    def __init__(self, folder):
        self.folder = folder
        self.daemons = {}

    @classmethod
    @contextmanager
    def built(cls, folder):
        testbed = cls(folder)
        try:
            testbed.build()
            yield testbed
        finally:
            testbed.destroy()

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
        self.ip("laptop", "link add eth0 type bridge")
        for name in HOSTS:
            self.ip("laptop", f"link add {name} type veth peer eth0 netns {self.namespace(name)}")
            self.ip("laptop", f"link set {name} master eth0 up")
        for name in NUMBERS:
            self.ip(name, f"address add {ipv4(name)}/24 dev eth0")
            self.ip(name, f"address add {ipv6(name)}/64 dev eth0 nodad")
            self.ip(name, "link set eth0 up")
            self.ip(name, "link set lo up")
        self._start_sshd()

    def ip(self, name, command):
        shell("ip", "-n", self.namespace(name), *command.split())

    def _start_sshd(self):
        ssh.make_client(self.folder, f"Host alias\n  HostName {ipv4('charlie')}\n")
        for name in HOSTS:
            self.serve(name, ipv4(name), ipv6(name))

    def serve(self, name, *addresses):
        """Start a host's sshd, or start it anew."""
        if old := self.daemons.get(name):
            old.kill()
            old.wait()
        self.daemons[name] = ssh.start_server(self.folder, addresses, 22, self.inside(name))
        eventually(lambda: ":22 " in self.sockets(name, "-l"))

    def enter(self, sandbox):
        """Have a sandbox run its commands on the workstation."""
        sandbox.prefix = self.inside("laptop")
        sandbox.env["PATH"] = f"{self.folder}/bin:{sandbox.env['PATH']}"

    def start_on(self, sandbox, host, *arguments, **options):
        sandbox.prefix = self.inside(host)
        try:
            return sandbox.start(*arguments, **options)
        finally:
            sandbox.prefix = self.inside("laptop")

    def reset_links(self, name):
        """Answer a host's traffic between agents with resets, for a moment."""
        rules = "tcp flags & rst == rst accept", "tcp dport 20000-29999 reject with tcp reset"
        self.firewall(name, *rules)
        self.firewall(name)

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
        for daemon in self.daemons.values():
            daemon.kill()
            daemon.wait()
        for name in NUMBERS:
            subprocess.run(["ip", "netns", "delete", self.namespace(name)], capture_output=True)
