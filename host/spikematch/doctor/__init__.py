"""Check what decides a run's latency on this machine, and say how to mend it."""

from spikematch.doctor.examination import examine
from spikematch.doctor.findings import Finding, Verdict

__all__ = ["Finding", "Verdict", "examine"]
