"""Builds the SoapySDR module of `loopback.cpp`, whose first lines list its device arguments."""

import importlib.machinery
import shutil
import subprocess
from pathlib import Path

DEBIAN = Path("/usr/lib/python3/dist-packages")


def build(folder):
    """Returns environment variables and a `sys.path` entry, which give SoapySDR this module alone.

    Set the variables before the process makes its first device. The entry holds links to Debian's
    binding and nothing else, so that Debian's other packages, such as its NumPy, stay out of sight.
    """
    folder = Path(folder).resolve()
    modules, python = folder / "modules", folder / "python"
    binding = DEBIAN / f"_SoapySDR{importlib.machinery.EXTENSION_SUFFIXES[0]}"
    if not (binding.exists() and shutil.which("g++") and Path("/usr/include/SoapySDR").is_dir()):
        raise ModuleNotFoundError(
            "This needs Debian's g++, libsoapysdr-dev and python3-soapysdr, and the same minor "
            "version of Python as Debian's.",
            name="SoapySDR",
        )
    modules.mkdir(parents=True, exist_ok=True)
    python.mkdir(exist_ok=True)
    for file in (DEBIAN / "SoapySDR.py", binding):
        (python / file.name).unlink(missing_ok=True)
        (python / file.name).symlink_to(file)
    source, module = Path(__file__).with_name("loopback.cpp"), modules / "libjbqa_loopback.so"
    flags = ["-std=c++17", "-O2", "-Wall", "-shared", "-fPIC", "-pthread"]
    subprocess.run(["g++", *flags, source, "-o", module, "-lSoapySDR"], check=True)
    # A root other than /usr hides the system's modules.
    return {"SOAPY_SDR_ROOT": str(folder), "SOAPY_SDR_PLUGIN_PATH": str(modules)}, str(python)


def is_transmitting(state):
    """Whether the device that was made with `state=FILE` sends samples or a carrier."""
    return Path(state).exists() and Path(state).read_text() == "1"
