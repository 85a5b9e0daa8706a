from jbqa_agents import sweep
from jbqa_env import Allocation, Problem, optimize_power


def strongest(problem: Problem) -> Allocation:
    return optimize_power(problem, codewords=range(8), bits=[3] * 8)


result = sweep({"snr_db": [-10, 0, 10, 20]}, {"Strongest beams": strongest}, cache="labels")
result.save("figure")
