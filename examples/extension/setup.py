from setuptools import Extension, setup

from spikematch.graph import INCLUDE

phase = Extension(
    "theta_tools._phase",
    ["theta_tools/phase.c"],
    include_dirs=[str(INCLUDE)],
    depends=[str(INCLUDE / "processor.h")],
    extra_link_args=["-Wl,-z,now"],  # no lazy binding on the real-time thread
)
setup(ext_modules=[phase])
