"""A robot and a laptop as two network namespaces, joined by a veth pair that is as slow and lossy as poor Wi-Fi."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from binocular_ego.io.presets import config_file
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.report.evaluation import compare
from binocular_ego.ros.graph import profile_variable
from binocular_ego.sim.simulation import Simulation
from support.clips import Clip
from support.revisits import laps

_PROFILE = config_file("fastdds_wifi.xml")
_TOOLS = "ip", "tc", "nft"


def obstacle():
    """Why there can be no test hosts here, if so."""
    if not all(map(shutil.which, _TOOLS)):
        return "two test hosts need Linux, with iproute2 and nftables"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True, check=False).returncode:
        return "only root can make network namespaces"
    return None


def run(folder, megabits, loss, break_seconds, is_small):
    """Plays two laps on the robot. `loss` is in packets of a thousand, each way."""
    with _hosts(megabits, loss) as (robot, laptop):
        job = json.dumps([str(folder), laptop, break_seconds, is_small])
        command = ["ip", "netns", "exec", robot, sys.executable, "-m", __name__, job]
        environment = os.environ | {profile_variable(os.environ): str(_PROFILE)}
        subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)
    return json.loads((folder / "figures.json").read_text())


def _on(host, command):
    subprocess.run(["ip", "netns", "exec", host, *command.split()], check=True)


@contextmanager
def _hosts(megabits, loss):
    hosts = [f"binocular-{name}-{os.getpid()}" for name in ("robot", "laptop")]
    try:
        for host in hosts:
            subprocess.run(["ip", "netns", "add", host], check=True)
        _on(hosts[0], f"ip link add name wifi type veth peer name wifi netns {hosts[1]}")
        for number, host in enumerate(hosts, 1):
            for command in (
                f"ip address add 192.0.2.{number}/24 dev wifi",
                "ip link set lo up",
                "ip link set wifi up",
                "ip route add default dev wifi",
                f"tc qdisc add dev wifi root tbf rate {megabits}mbit burst 32k latency 200ms",
                "nft add table radio",
                "nft add chain radio air { type filter hook prerouting priority -500 ; }",
                "nft add chain radio outage { type filter hook prerouting priority -501 ; }",
                f"nft add rule radio air iifname wifi numgen random mod 1000 < {loss} drop",
            ):
                _on(host, command)
        yield hosts
    finally:
        for host in hosts:
            subprocess.run(["ip", "netns", "delete", host], check=False)


def _bytes_so_far():
    counts = json.loads(subprocess.check_output(["ip", "-j", "-s", "link", "show", "wifi"]))[0]["stats64"]
    return counts["rx"]["bytes"] + counts["tx"]["bytes"]


def _break(laptop, seconds):
    for command in ("nft add rule radio outage iifname wifi drop", "nft flush chain radio outage"):
        subprocess.run(command.split(), check=True)
        _on(laptop, command)
        time.sleep(seconds * ("add" in command))


def _start_laptop(laptop, folder, namespace):
    """The hosts share this machine's memory, which two real ones do not, so the laptop gets only UDP."""
    profile = folder / "udp.xml"
    head, line, tail = _PROFILE.read_text().rpartition("<transport_id>images_in_memory</transport_id>")
    assert line
    profile.write_text(head + tail)
    start = "import sys; from binocular_ego.ros import main; sys.exit(main.local_ba())"
    arguments = ["-r", f"__ns:={namespace}", "-p", "ros.offboard:=true", "-p", f"out:={folder / 'out'}"]
    return subprocess.Popen(
        ["ip", "netns", "exec", laptop, sys.executable, "-c", start, "--ros-args", *arguments],
        env=os.environ | {profile_variable(os.environ): str(profile)},
    )


def _drive(folder, laptop, break_seconds, is_small):
    from binocular_ego.io.bags.rig_messages import stamp_of
    from support import ros_api as api
    from support.ros_bench import Bench

    clip = Clip(Simulation(laps(3, 2.2, 7.0, "bolted", is_small=is_small), "fixed", 3))
    messages, arrivals = clip.messages(), {}
    with Bench("/two_hosts") as bench:
        bench.node.create_subscription(
            api.Odometry, "odom", lambda each: arrivals.update({stamp_of(each): time.monotonic()}), api.RELIABLE
        )
        corrected, loops = bench.listen(api.Odometry, "odom_corrected"), bench.listen(api.Marker, "loops")
        bench.processes["local_ba"] = _start_laptop(laptop, folder, bench.namespace)
        bench.start("optical_flow", "ego_motion")
        api.wait_until(lambda: "local_ba" in bench.statuses, "the laptop")
        api.wait_until(lambda: bench.node.count_subscribers(f"{bench.namespace}/keyframe_pictures"), "its topics")
        bench.connect(messages)
        threading.Timer(3.0, _break, (laptop, break_seconds)).start()
        began, sent = time.monotonic(), _bytes_so_far()
        bench.play(messages)
        ended = time.monotonic()
        due = {stamp_of(m): began + (when - messages[0][1]) / 1e9 for topic, when, m in messages if "image" in topic}
        api.wait_until(lambda: corrected and stamp_of(corrected[-1]) == max(due), "the laptop to catch up")
        behind, sent = time.monotonic() - ended, _bytes_so_far() - sent
        assert bench.call(api.Trigger, "local_ba/save_results").success
        if len(arrivals) < len(due):  # The nodes' counts show which of them missed the frames.
            for node, status in bench.statuses.items():
                print(node, {entry.key: entry.value for entry in status.values}, file=sys.stderr)
    path = read_poses(folder / "out/trajectory.tum")
    truth = clip.sim.ground_truth((path.seconds * 1e9).astype(np.int64)).poses
    periods = np.array([arrivals[stamp] - due[stamp] for stamp in arrivals]) / np.median(np.diff(sorted(due))) * 1e9
    figures = {"frames": len(due), "odom": len(arrivals), "mapped": len(path.poses), "behind": behind}
    figures |= {"loops": len(loops[-1].points) // 2 if loops else 0}
    figures |= {"megabits": 8e-6 * sent / (ended - began), "ate": compare(path.poses, truth).ate_m}
    (folder / "figures.json").write_text(json.dumps(figures | {"delays": list(np.percentile(periods, [50, 99]))}))


if __name__ == "__main__":
    place, *rest = json.loads(sys.argv[1])
    _drive(Path(place), *rest)
