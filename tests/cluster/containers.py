"""What Docker would do with docker-compose.yml, done with namespaces: a network with no route out, and a user."""

import json
import re
import secrets
import shlex
import subprocess
from contextlib import ExitStack

import yaml

from ..failures.support import GRIDFLOCK, Command, Namespaces, traced, wait_until

ADDRESSES = {"head": "10.77.0.1", "worker-1": "10.77.0.11", "worker-2": "10.77.0.12", "run": "10.77.0.99"}


def read_compose(root, variables):
    """The compose file, with its variables filled in."""

    def fill(match):
        name, kind, text = match.groups()
        return "$" if name is None else variables[name] if kind == "?" else variables.get(name, text)

    text = (root / "docker-compose.yml").read_text()
    return yaml.safe_load(re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", fill, text))


def read_dockerfile(root):
    """The last argument of each kind of instruction."""
    lines = (root / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))


class Containers(ExitStack):
    """Each has its own address and temporary folder. Only `run` sees the folder `work`."""

    def create(self, root, work, scratch):
        self.work, self.scratch, self.image = work, scratch, read_dockerfile(root)
        variables = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "GRIDFLOCK_SCENARIO": "case.toml"}
        self.services = read_compose(root, variables)["services"]
        (scratch / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items()))
        switch = self.enter_context(Namespaces("--net"))
        switch.run("ip link add switch type bridge; ip link set switch up")
        self.spaces, self.logs = {}, []
        for name, address in ADDRESSES.items():
            self.spaces[name] = space = self.enter_context(Namespaces("--net", "--mount", within=switch))
            switch.run(
                f"ip link add to-{name} type veth peer name eth0 netns {space.pid};"
                f"ip link set to-{name} up master switch"
            )
            hidden = [] if "volumes" in self._service(name) else [work]
            space.run(
                f"ip link set lo up; ip link set eth0 up; ip address add {address}/24 dev eth0;"
                f"mount --bind {shlex.quote(str(scratch / 'hosts'))} /etc/hosts;"
                + "".join(f"mount -t tmpfs none {shlex.quote(str(folder))};" for folder in ["/mnt", *hidden])
                + "unshare --map-user=1000 true"
            )

    def _service(self, name):
        return self.services[name.partition("-")[0]]

    def _environment(self, name):
        return self._service(name)["environment"] | {"TMPDIR": "/mnt"}

    def start(self, name, words=None, **environment):
        """Start a container's command, or another in its place."""
        assert json.loads(self.image["ENTRYPOINT"]) == ["gridflock"]
        service = self._service(name)
        user = service.get("user", self.image["USER"]).partition(":")[0]
        self.logs.append(self.scratch / f"calls-{len(self.logs)}")
        inside = ["unshare", f"--map-user={user}", f"--wd={self.work}", *traced(self.logs[-1]), *GRIDFLOCK]
        words = [*self.spaces[name].prefix, *inside, *(words or service["command"])]
        return self.enter_context(Command(words, self._environment(name) | environment))

    def is_healthy(self, name):
        _, script = self._service(name)["healthcheck"]["test"]
        words = [*self.spaces[name].prefix, "env", f"TMPDIR={self._environment(name)['TMPDIR']}", "sh", "-c", script]
        return subprocess.run(words).returncode == 0

    def up(self, *names, **environment):
        """Start nodes, and wait for their health checks."""
        assert not any(map(self.is_healthy, names))
        nodes = {name: self.start(name, **environment) for name in names}

        def settled(name):
            assert nodes[name].process.poll() is None, nodes[name].process.stderr.read().decode()
            return self.is_healthy(name)

        wait_until(lambda: all(map(settled, names)), f"the health of {names}")
        return nodes
