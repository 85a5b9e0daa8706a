"""HDF5 datasets of channels with their best known allocations."""

from jbqa_datasets.dataset import Dataset, is_dataset, open_dataset
from jbqa_datasets.generation import generate
from jbqa_datasets.minari_export import export_minari
from jbqa_datasets.verification import Fault, verify
from jbqa_env.version import FORMAT_VERSION

__all__ = [
    "FORMAT_VERSION",
    "Dataset",
    "Fault",
    "export_minari",
    "generate",
    "is_dataset",
    "open_dataset",
    "verify",
]
