import math
import os
import struct
import time
from contextlib import closing, nullcontext
from dataclasses import replace

import numpy as np
import pytest
from support.emulators import DynamixelBus, FeetechBus, Pca9685, ViscaChain, ViscaOverIp
from support.heads import LAYOUTS, rig_of

from binocular_ego import Camera, HeadContext, Settings
from binocular_ego.errors import HeadError, SettingsError
from binocular_ego.gaze.layout import steered_joints
from binocular_ego.hardware.backends import find_backend
from binocular_ego.hardware.supervisor import Supervisor
from binocular_ego.rig.tree import Joint

JOINTS = [Joint(f"{side}_{axis}", -3.0, 3.0, 2.0) for side in ("left", "right") for axis in ("pan", "tilt")]
ANGLES = np.radians([-10, 5, 20, -15])


@pytest.fixture(autouse=True)
def patient_sdk(monkeypatch):
    """On a busy machine, the emulator's thread answers later than any servo would."""
    monkeypatch.setattr("dynamixel_sdk.port_handler.LATENCY_TIMER", 100)
    monkeypatch.setattr("binocular_ego.hardware.feetech.TIMEOUT", 0.25)


def open_head(backend, joints=JOINTS, **values):
    settings = Settings().updated(
        {f"head.{name}": value for name, value in ({"model": "evi-d100", "reply_port": 0} | values).items()}
    )
    return find_backend(backend)(HeadContext(joints, settings.head))


def read(head):
    before, readings = time.time_ns(), head.read()
    assert [name for reading in readings for name in reading.names] == [joint.name for joint in JOINTS]
    assert all(before - 10**7 < reading.stamp <= time.time_ns() for reading in readings)
    return np.concatenate([reading.positions for reading in readings])


@pytest.mark.parametrize("trouble", [{}, {"dribble": True}, {"noise": b"\x00\x13"}])
def test_visca_chain(trouble, tmp_path):
    with ViscaChain(tmp_path / "port") as chain, closing(open_head("visca", ports=str(chain.path))) as head:
        vars(chain).update(trouble)
        head.command(ANGLES)
        assert bytes.fromhex("81 01 06 02 13 13 00 00 09 00 0F 0F 0B 08 FF") in chain.received
        np.testing.assert_allclose(read(head), ANGLES, atol=1e-3)
        assert math.degrees(head.limits[1].upper) == pytest.approx(25)
        head.stop()
        assert chain.stopped == {1, 2}


def test_visca_errors(tmp_path):
    with ViscaChain(tmp_path / "port") as chain, closing(open_head("visca", ports=str(chain.path))) as head:
        chain.error = 0x03
        head.command(ANGLES)
        chain.error = None
        head.command(ANGLES)  # The same goal is sent again, because it was refused.
        assert chain.counts[2] == (-288, 216)
        chain.error = 0x41
        with pytest.raises(HeadError, match="refuses to move"):
            for _ in range(60):
                head.command(-ANGLES)
        chain.error = 0x02
        with pytest.raises(HeadError, match="does not understand"):
            head.command(-ANGLES)
    with ViscaChain(tmp_path / "port", count=1), pytest.raises(HeadError, match="1 of 2 cameras"):
        open_head("visca", ports=str(tmp_path / "port"))


@pytest.mark.parametrize(
    ("model", "limit", "codes"),
    [
        ("evi-d100", 30, (13, 13)),
        ("evi-d100", 400, (24, 20)),
        ("evi-d30", 30, (9, 12)),
        ("other", 50, (11, 9)),
        ("evi-d70", 1, (1, 1)),
    ],
)
def test_visca_keeps_to_the_urdfs_speed(model, limit, codes, tmp_path):
    joints = [replace(joint, max_speed=math.radians(limit)) for joint in JOINTS]
    with ViscaChain(tmp_path / "port") as chain:
        with closing(open_head("visca", joints, ports=str(chain.path), model=model, counts_per_degree=[9] * 4)) as head:
            head.command(ANGLES)
        assert tuple(chain.received[-1][4:6]) == codes


def test_a_brc_has_five_nibbles_of_pan_that_count_to_the_left(tmp_path):
    with ViscaChain(tmp_path / "port") as chain:
        chain.pan_nibbles, angles = 5, np.radians([-170, 5, 170, -15])
        with closing(open_head("visca", ports=str(chain.path), model="other", counts_per_degree=[235.9] * 4)) as head:
            head.command(angles)
            assert bytes.fromhex("81 01 06 02 14 00 0F 06 03 05 09 0F 0B 06 04 FF") in chain.received
            np.testing.assert_allclose(read(head), angles, atol=1e-4)
            assert head.limits[0].upper == 3.0


@pytest.mark.parametrize("answer", [0x02, 0x03, None])
def test_a_flipped_d70_has_its_tilt_mirrored(answer, tmp_path):
    with ViscaChain(tmp_path / "port") as chain:
        chain.flip, chain.tilts = answer, range(-1200, 401)
        supervisor = Supervisor(lambda: open_head("visca", ports=str(chain.path), model="evi-d70"))
        for goal in (None, *[np.radians([0, -80, 0, -80])] * 2):
            supervisor.step(goal)
            assert not supervisor.problem
        assert chain.counts == {1: (0, 400), 2: (0, 400)}
        supervisor.step(np.radians([0, 80, 0, 80]))
        assert chain.counts[2] == (0, -1066)
        supervisor.close()


def test_visca_stops_a_move_that_outlasts_a_clear(tmp_path):
    with ViscaChain(tmp_path / "port") as chain, closing(open_head("visca", ports=str(chain.path))) as head:
        chain.is_slow = True
        for share in (1.0, 0.5, 0.2):
            head.command(share * ANGLES)
        head.stop()
        assert chain.stopped == {1, 2}


def test_visca_over_ip_keeps_its_sequence():
    with ViscaOverIp() as camera:
        camera.lose = 1
        with closing(open_head("visca_ip", JOINTS[:2], ports=camera.address)) as head:
            assert camera.received[0] == camera.received[1] != camera.received[2]  # The reset was sent until confirmed.
            camera.lose = 1
            head.read()
            assert camera.received[-1] == camera.received[-2]
            for share, trouble in ((1.0, {"mute": 1}), (0.5, {"expected": 5000})):
                vars(camera).update(trouble)
                head.command(share * ANGLES[:2])
                np.testing.assert_allclose(head.read()[0].positions, share * ANGLES[:2], atol=1e-3)


def test_pca9685(tmp_path, monkeypatch):
    board, port = Pca9685(0x41), tmp_path / "i2c"
    port.touch()
    monkeypatch.setattr("smbus2.smbus2.ioctl", board.ioctl)
    with pytest.raises(HeadError, match="No PCA9685 answers at 0x40"):
        open_head("pca9685", ports=str(port))
    settings = {"ports": str(port), "i2c_address": 0x41, "ids": "0 1 14 15", "zero_counts": "1500 1500 1400 1500"}
    with closing(open_head("pca9685", **settings)) as head:
        assert board.pulses() == pytest.approx({0: 1500, 1: 1500, 14: 1400, 15: 1500}, abs=2.5)
        assert head.read() == []  # The servos are still on their way.
        head.command(ANGLES)
    monkeypatch.setattr("binocular_ego.hardware.pca9685.SETTLING", 0)
    with closing(open_head("pca9685", **settings)) as head:
        assert board.pulses() == pytest.approx({0: 1389, 1: 1556, 14: 1622, 15: 1333}, abs=2.5)
        np.testing.assert_allclose(read(head), ANGLES, atol=0.004)
        assert head.read()[0].are_commands
        board.reset()
        with pytest.raises(HeadError, match="has been reset"):
            head.read()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("backend", ["dynamixel", "feetech", "pca9685"])
def test_servos_drive_the_joints_of_each_kind_of_head(backend, layout, tmp_path, monkeypatch):
    rig = rig_of(layout, *[Camera(320, 240, 250, 250, 160, 120)] * 2)
    joints = [rig.joints[index] for index in steered_joints(rig, Settings().head)]
    monkeypatch.setattr("smbus2.smbus2.ioctl", Pca9685().ioctl)
    monkeypatch.setattr("binocular_ego.hardware.pca9685.SETTLING", 0)
    port, bus = tmp_path / "port", {"dynamixel": DynamixelBus, "feetech": FeetechBus}.get(backend)
    with bus(port) if bus else nullcontext(port.touch()), closing(open_head(backend, joints, ports=str(port))) as head:
        head.command(ANGLES[: len(joints)])
        (reading,) = head.read()
    assert list(reading.names) == [joint.name for joint in joints]
    np.testing.assert_allclose(reading.positions, ANGLES[: len(joints)], atol=0.004)


def test_visca_over_ip():
    with (
        ViscaOverIp() as left,
        ViscaOverIp() as right,
        closing(open_head("visca_ip", ports=[left.address, right.address])) as head,
    ):
        assert left.received[0] == bytes.fromhex("0200 0001 00000000 01")
        left.lose, right.echo = 1, True
        head.command(ANGLES)
        np.testing.assert_allclose(read(head), ANGLES, atol=1e-3)
        right.counts[1] = (0, 0)  # The echoed answer is now out of date.
        np.testing.assert_allclose(read(head)[2:], 0)
        left.silent = True
        with pytest.raises(HeadError, match="No VISCA camera answers"):
            head.stop()
        assert right.stopped == {1}


@pytest.mark.parametrize("trouble", [{}, {"dribble": True}, {"noise": b"\x00\xff"}, {"corrupt": 1}])
def test_dynamixel(trouble, tmp_path):
    with DynamixelBus(tmp_path / "port", ids=(7, 8, 3, 4)) as bus:
        head = open_head(
            "dynamixel", ports=str(bus.path), ids=[7, 8, 3, 4], signs="1, -1, 1, 1", zero_counts="2048 2048 1024 2048"
        )
        assert bus.positions() == [2048] * 4  # It does not leap to the old goal of zero.
        vars(bus).update(trouble)
        head.command(ANGLES)
        np.testing.assert_allclose(read(head), ANGLES, atol=1e-3)
        assert bus.goals() == [1934, 1991, 1252, 1877]
        assert (head.limits[2].lower, bus.tables[3][112]) == (pytest.approx(-math.pi / 2), 83)
        bus.tables[3][70] = 0x20
        with pytest.raises(HeadError, match="Servo 3 reports hardware error 0x20"):
            for _ in range(30):
                head.read()
        head.close()


def test_a_dynamixels_own_limits_and_drive_mode_count(tmp_path):
    with DynamixelBus(tmp_path / "port") as bus:
        bus.tables[1][48:56] = struct.pack("<ii", 3072, 1536)
        with closing(open_head("dynamixel", ports=str(bus.path))) as head:
            assert (head.limits[0].lower, head.limits[0].upper) == pytest.approx((-math.pi / 4, math.pi / 2))
        bus.tables[2][10] = 0x04
        with pytest.raises(HeadError, match="Servo 2 has a time-based profile"):
            open_head("dynamixel", ports=str(bus.path))


def test_the_torque_stays_off_unless_every_servo_holds_its_place(tmp_path):
    with DynamixelBus(tmp_path / "port") as bus:
        bus.deaf_to = 116
        with pytest.raises(HeadError, match="could leap"):
            open_head("dynamixel", ports=str(bus.path))
        assert not any(table[64] for table in bus.tables.values())
        assert bus.positions() == [2048] * 4


def test_a_late_reply_does_not_pass_for_a_new_one(tmp_path, monkeypatch):
    monkeypatch.setattr("dynamixel_sdk.PortHandler.clearPort", lambda port: port.ser.flush())  # As in older SDKs.
    with DynamixelBus(tmp_path / "port") as bus, closing(open_head("dynamixel", ports=str(bus.path))) as head:
        os.write(bus._source, b"".join(bus._status(servo, bytes(4)) for servo in bus.tables))
        time.sleep(0.05)
        np.testing.assert_allclose(read(head), 0)


@pytest.mark.parametrize("trouble", [{}, {"dribble": True}, {"noise": b"\x00\xff"}, {"corrupt": 1}, {"echo": True}])
def test_feetech(trouble, tmp_path):
    with FeetechBus(tmp_path / "port") as bus:
        bus.tables[3][9:11] = struct.pack("<H", 1024)
        with closing(open_head("feetech", ports=str(bus.path), signs="1 -1 1 1")) as head:
            assert bus.words(56) == [2048] * 4  # It does not leap to the old goal of zero.
            vars(bus).update(trouble)
            head.command(ANGLES)
            np.testing.assert_allclose(read(head), ANGLES, atol=1e-3)
            assert bytes.fromhex("ffff fe 10 83 2a 02 01 8e07 02 c707 03 e408 04 5507 8d") in bus.received
            assert (head.limits[2].lower, bus.words(46)) == (pytest.approx(-math.pi / 2), [1303] * 4)
            bus.tables[4][65] = 0x20
            with pytest.raises(HeadError, match="Servo 4 reports hardware error 0x20"):
                for _ in range(30):
                    head.read()
        bus.tables[2][9:13], bus.tables[2][40] = bytes(4), 0
        with pytest.raises(HeadError, match="servo 2 leave left_tilt no room"):
            open_head("feetech", ports=str(bus.path))
        assert not bus.tables[2][40]
        bus.tables[1][33] = 1
        with pytest.raises(HeadError, match="Servo 1 is in operating mode 1"):
            open_head("feetech", ports=str(bus.path))


def test_a_feetech_keeps_to_the_speed_limit_in_its_own_unit_or_is_refused(tmp_path):
    with FeetechBus(tmp_path / "port") as bus:
        bus.tables[2][18] = 0  # It counts in steps of 0.732 rpm.
        open_head("feetech", ports=str(bus.path)).close()
        assert bus.words(46) == [1303, int(2.0 * 60 / math.tau / 0.732), 1303, 1303]
        bus.tables[3][3:5], bus.tables[3][40] = struct.pack("<H", 1284), 0
        with pytest.raises(HeadError, match="Servo 3 is of model 1284"):
            open_head("feetech", ports=str(bus.path))
        assert not bus.tables[3][40]


@pytest.mark.parametrize("word", [2300 + 4096, 0x8000 | (4096 - 2300)])
def test_a_feetech_that_counts_whole_turns_is_read_and_stopped_within_one(word, tmp_path):
    with FeetechBus(tmp_path / "port") as bus, closing(open_head("feetech", ports=str(bus.path))) as head:
        bus.tables[1][56:58] = struct.pack("<H", word)
        assert read(head)[0] == pytest.approx(252 / 4096 * math.tau)
        head.stop()
        read(head)
        assert bus.words(42)[0] == 2300


def test_a_missing_servo_does_not_keep_the_others_moving(tmp_path):
    with DynamixelBus(tmp_path / "port") as bus:
        supervisor = Supervisor(lambda: open_head("dynamixel", ports=str(bus.path)))
        supervisor.step(None)
        bus.blocked = True
        del bus.tables[1]
        supervisor.step(ANGLES)
        time.sleep(0.1)
        assert "do not all answer" in supervisor.problem
        assert bus.goals() == [2048] * 3


@pytest.mark.parametrize(
    ("backend", "device"), [("visca", ViscaChain), ("dynamixel", DynamixelBus), ("feetech", FeetechBus)]
)
def test_silence_unplugging_and_reconnection(backend, device, tmp_path):
    supervisor = Supervisor(lambda: open_head(backend, ports=str(tmp_path / "port")), retry_seconds=0.0)

    def works():
        supervisor.step(None)
        positions = [angle for reading in supervisor.step(ANGLES) for angle in reading.positions]
        return not supervisor.problem and np.allclose(positions, ANGLES, atol=1e-3)

    assert not works()
    with device(tmp_path / "port") as first:
        assert works()
        first.silent = True
        assert not works()
        assert "answer" in supervisor.problem
        first.silent = False
        assert works()
    assert not works()
    with device(tmp_path / "port"):
        assert works()
        supervisor.close()


def test_commands_keep_to_the_device_limits(tmp_path):
    with ViscaChain(tmp_path / "port") as chain:
        supervisor = Supervisor(lambda: open_head("visca", ports=str(chain.path)))
        for goal in (None, np.full(4, 2.9), np.full(4, np.nan)):
            supervisor.step(goal)
        assert (chain.counts[1], chain.stopped) == ((-1440, -360), {1, 2})
        supervisor.close()


def test_a_back_end_from_another_package(tmp_path, monkeypatch):
    (tmp_path / "my_head.py").write_text(
        "from binocular_ego import Head\nclass Mine(Head):\n command = read = stop = print\n"
    )
    (tmp_path / "my_head-1.dist-info").mkdir()
    (tmp_path / "my_head-1.dist-info/METADATA").write_text("Name: my_head\nVersion: 1\n")
    (tmp_path / "my_head-1.dist-info/entry_points.txt").write_text("[binocular_ego.heads]\nmine = my_head:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert open_head("mine").limits == open_head("my_head:Mine").limits == JOINTS
    with pytest.raises(SettingsError, match="mine"):
        open_head("yours")


def test_a_list_of_the_wrong_length_is_refused():
    with pytest.raises(SettingsError, match=r"head\.ids must list 4 numbers"):
        open_head("dynamixel", ports="unused", ids="1, 2")
