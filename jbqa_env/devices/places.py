"""Whether a device is there, and whether work fits into its memory."""

import torch

from jbqa_env.base.memory import check_memory
from jbqa_env.base.spelling import option


def checked_device(name: str | torch.device, may_be_meta: bool = False) -> torch.device:
    """A PyTorch device that works here. "auto" is CUDA where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        probe = torch.zeros(1, device=name)
        if not (may_be_meta and probe.is_meta):
            probe.cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).split("\n")[0][:200]
        raise ValueError(
            f"Cannot use device {name!r}: {cause}. Try {option('device', 'cpu')}."
        ) from None
    return probe.device


def check_fits(device: torch.device, size: float, what: str, advice: str) -> None:
    """Refuse work of so many bytes, if the device does not have them."""
    if device.type == "cpu":
        check_memory(size, what, advice)
    elif device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
        check_memory(size, f"On {device}, {what}", advice, total)
