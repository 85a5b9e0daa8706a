from jbqa_env.tracking import *
