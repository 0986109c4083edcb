//! NumPy, MATLAB, HDF5 and text arrays, and the qchest model container
