from jbqa_env.hardware import *
