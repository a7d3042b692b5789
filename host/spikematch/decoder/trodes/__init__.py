"""SpikeGadgets' Trodes: its workspace, and its ZeroMQ network."""
