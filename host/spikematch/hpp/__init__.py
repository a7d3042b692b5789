"""The matcher in a Zynq's fabric: its tables, its PYNQ driver and its simulation."""
