from .dataset import Dataset as Dataset
from .dataset import is_dataset as is_dataset
from .dataset import open_dataset as open_dataset
from .generation import generate as generate
from .layout import FORMAT_VERSION as FORMAT_VERSION
from .minari_export import export_minari as export_minari
from .verification import Fault as Fault
from .verification import verify as verify
