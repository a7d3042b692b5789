#!/usr/bin/env python3
"""Count the default build's cells with Yosys, and fail if it takes over 70 % of a Zynq-7020."""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

RTL = Path(__file__).resolve().parent.parent / "fpga" / "rtl"
ZYNQ_7020 = {"LUT": 53_200, "flip-flop": 106_400, "BRAM36": 140, "DSP": 220}
MAX_SHARE = 0.7
# An inverter is counted as a whole LUT, although Vivado would absorb most of them.
COSTS = {
    r"LUT\d|INV|SRLC?\d+E": ("LUT", 1),
    r"RAM(32|64)M|RAM128X1D|RAM256X1S": ("LUT", 4),
    r"RAM(32|64)X1D": ("LUT", 2),
    r"FD[RSCP]E": ("flip-flop", 1),
    r"RAMB36E1": ("BRAM36", 1),
    r"RAMB18E1": ("BRAM36", 0.5),
    r"DSP48E1": ("DSP", 1),
    r"BUFG|CARRY4|MUXF[78]": ("", 0),
}
SCRIPT = """
read_verilog -sv -Irtl rtl/*.v
synth_xilinx -family xc7 -top sm_top -noiopad
flatten
opt_clean -purge
tee -o cells.txt stat
read_verilog -lib -specify -overwrite +/xilinx/cells_sim.v
tee -o timing.txt sta
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "rtl").symlink_to(RTL)
        Path(scratch, "script.ys").write_text(SCRIPT)
        subprocess.run(["yosys", "-qq", "-s", "script.ys"], cwd=scratch, check=True)
        cells, timing = (Path(scratch, name).read_text() for name in ("cells.txt", "timing.txt"))
    used = Counter()
    for cell, count in re.findall(r"^\s+(\S+)\s+(\d+)$", cells, re.MULTILINE):
        resource, each = next(cost for form, cost in COSTS.items() if re.fullmatch(form, cell))
        used[resource] += each * int(count)
    for resource, held in ZYNQ_7020.items():
        print(f"{resource}: {used[resource]:g} of {held} ({used[resource] / held:.1%})")
    print(f"longest path, cells only: {int(re.search(r'is ([0-9]+):', timing)[1]) / 1000} ns")
    if any(used[resource] > MAX_SHARE * held for resource, held in ZYNQ_7020.items()):
        sys.exit(f"over {MAX_SHARE:.0%}")


if __name__ == "__main__":
    main()
