"""The pretrained policy: on the reference set, and in systems that it was not trained in."""

from benchmarks.problem_sets import REGIMES, fresh, reference
from benchmarks.reporting import print_table
from jbqa_agents import load_policy


def run() -> None:
    policy = load_policy("pretrained")
    sets = {f"reference, `{regime}`": reference(regime) for regime in REGIMES} | {
        "fresh, 10 dB": fresh(100),
        "fresh, -10 dB": fresh(100, snr_db=-10),
        "ray-traced Munich": fresh(100, channels="munich"),
        "K = 8": fresh(100, n_users=8),
        "K = 16": fresh(100, n_users=16),
        "S = 64": fresh(100, n_codewords=64),
        "kappa = 0.5, 5 bits": fresh(100, kappa=0.5, avg_bits=5),
    }
    print_table(
        ["channels", "one pass", "best of 16"],
        [
            [
                name,
                *(
                    f"{known.share(policy.allocate(p, n) for p in known.problems):.1%}"
                    for n in (1, 16)
                ),
            ]
            for name, known in sets.items()
        ],
    )
