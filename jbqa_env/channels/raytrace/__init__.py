"""A pool of users, traced by Sionna RT."""

import dataclasses
import json
import re
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from jbqa_env.base.checks import NoEffectWarning, real_number, warn, whole_number
from jbqa_env.base.extras import check_installed
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.base.seeds import MAX_SIONNA_SEED
from jbqa_env.base.spelling import option
from jbqa_env.system.config import MAX_ANTENNAS

LLVM_ADVICE = (
    "On a CPU, Sionna RT needs a recent LLVM; 19 works. Install it, as with `apt install "
    "libllvm19`, and if an older one is still picked, point DRJIT_LIBLLVM_PATH at it."
)


@dataclass(frozen=True)
class Survey:
    """Where the base station stands, and where its users are dropped. Lengths are in meters."""

    scene: str = "munich"  # one of Sionna's, or the path of a Mitsuba XML file
    users: int = 600
    n_antennas: int = 64  # half a wavelength apart along the y axis
    frequency: float = 28e9
    position: tuple[float, float, float] | None = None  # by default, above the scene's center
    radius: float = 200.0
    user_height: float = 1.5  # above z = 0
    rays: int = 1_000_000
    depth: int = 3  # interactions per path
    seed: int = 0
    routes: int = 0  # straight walks to trace, in place of `users` standing still
    frames: int = 125  # of each route
    stride: float = 0.2  # from one frame to the next: 10 m/s at steps of 20 ms

    def __post_init__(self) -> None:
        whole_number("users", self.users, 1, 1e6)
        whole_number("n_antennas", self.n_antennas, 1, MAX_ANTENNAS)
        whole_number("rays", self.rays, 1, 1e9)
        whole_number("depth", self.depth, 0, 20)
        whole_number("seed", self.seed, 0, MAX_SIONNA_SEED)
        whole_number("routes", self.routes, 0, 1e5)
        whole_number("frames", self.frames, 2, 1e6)
        real_number("stride", self.stride, 1e-6, 1e3)
        real_number("frequency", self.frequency, 1e6)
        real_number("radius", self.radius, 1e-3)
        for length in (self.user_height, *(self.position or ())):
            real_number("A coordinate", length, -1e7, 1e7)
        count = self.routes * self.frames or self.users
        advice = f"Lower {option('routes' if self.routes else 'users')} or {option('n_antennas')}."
        check_memory(16 * count * self.n_antennas, f"The channels of {count:,} positions", advice)
        idle = ("users",) if self.routes else ("frames", "stride")
        for name in (name for name in idle if getattr(self, name) != getattr(Survey, name)):
            warn(f"{name} has no effect with routes={self.routes}.", NoEffectWarning)


def raytrace(
    path: PathLike, survey: Survey, progress: Callable[[int], object] = lambda users: None
) -> None:
    """Write an .npz with `channels` [users, antennas] and `positions` [users, 3].

    Its `paths` have delays and angles, from which any band is computed. Routes have none, and are
    [frames, routes, antennas] and [frames, routes, 3].

    Sionna runs in a process of its own, because with an old LLVM it aborts the one that it is in.
    """
    check_installed("sionna", "rt", "raytrace")
    if not str(path).endswith(".npz"):
        raise ValueError(f"The pool is a NumPy archive, so end {path} with .npz.")
    with new_output(path) as draft:
        job = json.dumps(dataclasses.asdict(survey))
        command = [
            sys.executable,
            "-Xutf8",
            "-m",
            "jbqa_env.channels.raytrace.tracer",
            job,
            str(draft),
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        said: deque[str] = deque(maxlen=200)
        with subprocess.Popen(command, encoding="utf-8", errors="replace", **pipes) as child:  # type: ignore[call-overload]
            for line in child.stdout:
                if line.startswith("traced "):
                    progress(int(line.split()[1]))
                elif line.strip():
                    said.append(line.strip())
        if child.returncode:
            raise _failure(child.returncode, list(said))


def _failure(status: int, said: list[str]) -> Exception:
    last = said[-1][:500] if said else "nothing"
    if last.startswith("refused "):
        # The child cannot know whether its reader types keywords or flags.
        cause = re.sub(r"\bSurvey\.(?!xml)(\w+)", lambda field: option(field[1]), last)
        return ValueError(cause.removeprefix("refused "))
    advice = f" {LLVM_ADVICE}" if any("llvm" in line.lower() for line in said) else ""
    return ChildProcessError(f"Sionna RT ended with status {status}, and said: {last}{advice}")
