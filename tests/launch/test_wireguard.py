"""launch/wireguard.sh, with two sites behind NAT and a stranger next to the first."""

import contextlib
import shutil
import subprocess

import psutil
import pytest

from benchmarks.harness.hosts import ip
from tests.launch.watching import JOB, results, starts, wait_for
from tests.support import quadratic
from tests.support.harness import command, output_of

pytestmark = [
    pytest.mark.processes,
    pytest.mark.soak,
    pytest.mark.skipif(
        not all(map(shutil.which, ("wg-quick", "wireguard-go", "nft"))),
        reason="needs wireguard-tools, wireguard-go and nftables",
    ),
]
HUB, ROUTERS, STRANGER = 0, (1, 2), 3
ROUTER = """table ip router {
    chain hide { type nat hook postrouting priority 100; oifname eth0 masquerade random; }
    chain pass { type filter hook forward priority 0; policy drop;
        iifname lan udp dport 51820 accept; ct state established accept; }
}"""
FIREWALL = """table ip hub {
    chain admit { type filter hook input priority 0; iifname eth0 udp dport 51820 accept; iifname eth0 drop; }
}"""


def on(namespace, *arguments, text=None):
    return subprocess.run(
        ["ip", "netns", "exec", namespace, *arguments], input=text, text=True, capture_output=True, timeout=30
    )


def behind_nat(router, stack):
    """Return a new host. All of them have one private address."""
    ip("netns", "add", site := f"{router}-site")
    stack.callback(ip, "netns", "delete", site)
    ip("-n", router, "link", "add", "lan", "type", "veth", "peer", "eth0", "netns", site)
    for namespace, interface, address in ((router, "lan", "192.168.1.1/24"), (site, "eth0", "192.168.1.2/24")):
        ip("-n", namespace, "address", "add", address, "dev", interface)
        ip("-n", namespace, "link", "set", interface, "up")
    ip("-n", site, "link", "set", "lo", "up")
    ip("-n", site, "route", "add", "default", "via", "192.168.1.1")
    on(router, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward").check_returncode()
    on(router, "nft", "-f", "-", text=ROUTER).check_returncode()
    return site


def answers(namespace, address, port):
    return not on(namespace, "timeout", "1", "bash", "-c", f"echo > /dev/tcp/{address}/{port}").returncode


@pytest.mark.parametrize("hosts", [{"count": 4}], indirect=True)
def test_sites_that_only_dial_out_train_through_one_port_and_a_reboot(hosts, tmp_path):
    def recipe(site, verb, *more):
        arguments = ["ip", "netns", "exec", sites[site], "launch/wireguard.sh", verb, site, *more]
        return output_of(arguments, tmp_path / "recipe.log", WIREGUARD_DIR=tmp_path)

    def boot(site):
        """Return the site's launcher, and what shuts the site down."""
        running = stack.enter_context(contextlib.ExitStack())
        recipe(site, "up", tmp_path / "keys.txt", hosts.address(HUB))
        running.callback(recipe, site, "down")
        launch = ["asydagp-run", "--nnodes=3", f"--node-rank={site}", "--rdzv-endpoint=10.88.0.1", *JOB, tmp_path, 0]
        logs.append(tmp_path / f"{len(logs)}.log")
        return running.enter_context(command(["ip", "netns", "exec", sites[site], *launch], logs[-1])), running

    logs, stranger = [], hosts.names[STRANGER]
    (tmp_path / "hold").touch()
    with contextlib.ExitStack() as stack:
        sites = [hosts.names[HUB], *(behind_nat(hosts.names[router], stack) for router in ROUTERS)]
        keys = [recipe(site, "key").strip() for site in range(3)]
        (tmp_path / "keys.txt").write_text("\ufeff" + "\r\n".join([f"# No longer ours: {keys[2]}", *keys]))
        booted = {site: boot(site) for site in (2, 0, 1)}
        wait_for(lambda: starts(tmp_path) == 3, logs)

        # As yet the hub has no firewall, and the stranger even has a route to the tunnel's addresses.
        ip("-n", stranger, "route", "add", "10.88.0.0/24", "via", hosts.address(HUB))
        ports = [int(line.split()[3].rpartition(":")[2]) for line in on(sites[0], "ss", "-Htln").stdout.splitlines()]
        with command(
            [*hosts.on(HUB), "python", "-m", "http.server", "8000", "-d", tmp_path / "none"], tmp_path / "web"
        ):
            wait_for(lambda: answers(stranger, hosts.address(HUB), 8000), logs)
        assert 29400 in ports and len(ports) >= 3 and answers(sites[1], "10.88.0.1", 29400)
        assert not any(
            answers(stranger, address, port) for address in (hosts.address(HUB), "10.88.0.1") for port in ports
        )

        on(sites[0], "nft", "-f", "-", text=FIREWALL).check_returncode()
        booted[2][1].close()
        booted[2] = boot(2)
        wait_for(lambda: starts(tmp_path) == 4, logs)
        (tmp_path / "hold").unlink()
        with contextlib.suppress(psutil.TimeoutExpired):
            codes = [launcher.wait(120) for launcher, _ in booted.values()]
        assert len(results(tmp_path)) == 3 and codes == [0, 0, 0], [log.read_text()[-2000:] for log in logs]
    quadratic.assert_all_at(results(tmp_path), [3, *quadratic.optimum(range(3))])
