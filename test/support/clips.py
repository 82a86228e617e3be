"""Short simulated recordings."""

import copy
from collections import Counter
from dataclasses import replace

from binocular_ego import Settings
from binocular_ego.io.bags.writer import event_messages, with_description, write_bag
from binocular_ego.report.evaluation import compare
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import START, Simulation


def halved(camera):
    sizes = {"width": camera.width // 2, "height": camera.height // 2}
    return replace(camera, fx=camera.fx / 2, fy=camera.fy / 2, cx=camera.cx / 2, cy=camera.cy / 2, **sizes)


def frames_of(recording):
    return list(recording.frames(Settings().rig, Counter()))


def small_scene(name, seed=0, duration=None, **head):
    """With images of 320 x 240, unless `cameras` are given."""
    scene = make_scene(name, seed)
    head = replace(scene.head, **{"cameras": tuple(map(halved, scene.head.cameras)), **head})
    return replace(scene, head=head, duration=duration or scene.duration)


def simulation(name, gaze, seed=0, duration=None, **head):
    return Simulation(small_scene(name, seed, duration, **head), gaze, seed)


def errors_of(trajectory, sim):
    return compare(trajectory.poses, sim.ground_truth(trajectory.stamps).poses)


class Clip:
    def __init__(self, sim, events=None):
        self.sim, self.head = sim, sim.scene.head
        self._messages = [
            message for event in events or sim.events() for message in event_messages(self.head.rig, event)
        ]

    @classmethod
    def of_commands(cls, sim, angles):
        """`angles` takes the seconds since the start."""
        events = []
        for tick in sim.ticks():
            events += tick
            sim.motors.command(angles((sim.motors.now - START) / 1e9))
        return cls(sim, events)

    def messages(self, urdf=None):
        """Fresh copies, as (topic, time of recording, message)."""
        return list(with_description(urdf or self.head.urdf, copy.deepcopy(self._messages)))

    def write(self, path, messages=None, **options):
        write_bag(path, self.messages() if messages is None else messages, **options)
        return path


def on(messages, *topics):
    return [message for topic, _, message in messages if topic.endswith(topics)]
