"""The version, and what tells one release from another even if that is the same."""

import functools
import hashlib
import importlib.util
from pathlib import Path

__version__ = "0.5.0"
FORMAT_VERSION = 5  # of datasets, policies and recordings

PACKAGES = ("jbqa_env", "jbqa_oracle", "jbqa_datasets", "jbqa_studies", "jbqa_agents", "jbqa_cli")


@functools.cache
def build() -> str:
    """The version, with a hash of the code that results depend on."""
    digest = hashlib.blake2b(digest_size=6)
    for spec in filter(None, map(importlib.util.find_spec, PACKAGES)):
        assert spec.origin is not None
        for path in sorted(Path(spec.origin).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()}"
