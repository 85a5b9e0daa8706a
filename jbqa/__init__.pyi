from jbqa_agents import *
from jbqa_datasets import *
from jbqa_env import *
from jbqa_oracle import *
from jbqa_studies import *

from . import hardware as hardware
from . import tracking as tracking
