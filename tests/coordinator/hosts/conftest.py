import os
import shutil

import pytest

import ssh
from namespaces import NUMBERS, TOOLS, Testbed
from sandbox import need


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    tools = ssh.SSHD and all(map(shutil.which, TOOLS))
    need(os.geteuid() == 0 and tools, f"root, sshd, {', '.join(TOOLS)}")
    with Testbed.built(tmp_path_factory.mktemp("testbed")) as testbed:
        yield testbed


@pytest.fixture
def bed(network, sandbox):
    network.enter(sandbox)
    yield network
    for name in NUMBERS:
        network.firewall(name)
