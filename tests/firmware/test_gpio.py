"""The Linux engine on a PREEMPT_RT kernel and a real GPIO driver, seen at QEMU's pins."""

import re
import subprocess
from pathlib import Path

import pytest

from engine import native
from engine.synthetic import marker_plan

ROOT = Path(__file__).parents[2]
MARKER = 7
LINES = {"disarmed": 0, "pulses": 1, "sigint": 2, "fault": 4, "sigkill": 5, "unkept": 6}


@pytest.fixture(scope="module")
def guest(tool, tmp_path_factory):
    """What it printed, and for each scenario its edges before the ending and during it."""
    folder = tmp_path_factory.mktemp("guest")
    tool("apt-get")
    kernel = subprocess.check_output([ROOT / "tools/fetch-rt-kernel"], text=True).strip()
    compiler = tool("aarch64-linux-gnu-gcc")
    native.build(ROOT / "sim/qemu/gpio_init.c", folder / "init", ["-O2", "-static"], compiler)
    (folder / "plan").write_bytes(marker_plan().image)
    (folder / "dev").mkdir()
    pack = [tool("cpio"), "--quiet", "-o", "-H", "newc", "-O", "init.cpio"]
    subprocess.run(pack, input=b"dev\ninit\nplan\n", cwd=folder, check=True)
    command = [
        "timeout",
        "-s",
        "KILL",
        "200",
        tool("qemu-system-aarch64"),
        "-M",
        "virt",
        "-m",
        "256",
    ]
    command += ["-cpu", "cortex-a53", "-nic", "none", "-display", "none", "-monitor", "none"]
    command += ["-serial", "stdio", "-no-reboot", "-kernel", kernel, "-initrd", "init.cpio"]
    command += [
        "-append",
        "console=ttyAMA0 quiet panic=-1",
        "-trace",
        "pl061_set_output",
        "-D",
        "pins",
    ]
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert "finished" in done.stdout, done.stdout + done.stderr

    levels, phases = dict.fromkeys(range(8), 0), [[]]
    for line, level in re.findall(r"setting output (\d) to (\d)", (folder / "pins").read_text()):
        line, level = int(line), int(level)
        if level != levels[line]:
            levels[line] = level
            phases.append([]) if line == MARKER else phases[-1].append((line, level))
    assert phases.pop() == []
    return done.stdout, dict(zip(LINES, zip(phases[::2], phases[1::2], strict=True), strict=True))


def counted(printed, name):
    """Matches, pulses and the fault's code."""
    return tuple(map(int, re.search(rf"counted {name} (\d+) (\d+) (\d+)", printed).groups()))


def test_it_really_ran_in_real_time(guest):
    assert "PREEMPT_RT" in guest[0]
    assert re.findall(r"granted \w+ (.*\w)", guest[0]) == ["1 80 1 neon"] * len(LINES)


def test_no_edge_while_disarmed(guest):
    assert counted(guest[0], "disarmed") == (4, 0, 0)
    assert guest[1]["disarmed"] == ([], [])


def test_one_pulse_for_each_accepted_trigger(guest):
    assert counted(guest[0], "pulses") == (20, 10, 0)
    assert guest[1]["pulses"] == ([(1, 1), (1, 0)] * 10, [])


@pytest.mark.parametrize("ending", ["sigint", "fault", "sigkill"])
def test_a_ten_second_pulse_ends_with_its_run(guest, ending):
    assert guest[1][ending] == ([(LINES[ending], 1)], [(LINES[ending], 0)])


def test_without_the_watchdog_a_killed_run_leaves_its_line_high(guest):
    assert guest[1]["unkept"] == ([(LINES["unkept"], 1)], [])
