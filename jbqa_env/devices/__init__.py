"""Batches of tensors on a GPU. Nothing here is imported unless a device is asked for."""
