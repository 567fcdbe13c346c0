"""Array files: NumPy, MATLAB and Matrix Market."""
