"""The arrays in MATLAB, Octave, HDF5, NumPy and text files. Nothing is ever unpickled."""
